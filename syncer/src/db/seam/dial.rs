//! This module has the helpers that MySQL and PostgreSQL share for opening a connection.

use std::time::Duration;

use crate::error::{Error, Result};

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// Waits a limited time for the future `connecting` to open a database connection. If the server
/// cannot be reached, the error names `address`. If the server's certificate is refused, the error
/// also includes `certificate_hint`, which tells the user which URL parameters to check.
pub async fn dial<T>(
    address: &str,
    certificate_hint: &str,
    connecting: impl Future<Output = Result<T>>,
) -> Result<T> {
    match tokio::time::timeout(CONNECT_TIMEOUT, connecting).await {
        Err(_) => Err(Error::Unreachable(format!("{address}: no answer in {CONNECT_TIMEOUT:?}"))),
        Ok(Err(Error::Unreachable(reason))) if reason.contains("invalid peer certificate") => {
            Err(Error::Certificate(format!("{address}: {reason} ({certificate_hint})")))
        }
        Ok(Err(Error::Unreachable(reason))) => {
            Err(Error::Unreachable(format!("{address}: {reason}")))
        }
        Ok(other) => other,
    }
}

pub fn read_file(parameter: &str, path: &str) -> Result<Vec<u8>, String> {
    std::fs::read(path).map_err(|error| format!("cannot read {parameter} {path}: {error}"))
}
