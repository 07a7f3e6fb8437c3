//! This module chooses which host to connect to when a PostgreSQL URL lists several.
//!
//! The hosts are tried in the URL's order, as PostgreSQL's own client library does, so that every
//! connection of every syncer reaches the same server. Picking any host that takes writes would not
//! ensure that, because several hosts may take writes. For example, a copy that is fed by logical
//! replication does.

use std::time::{Duration, Instant};

use itertools::Itertools;
use parking_lot::Mutex;
use sqlx::postgres::PgConnectOptions;

use super::connection::Open;
use super::errors::is_full;
use crate::db::{CONNECT_TIMEOUT, Connection, Risk, dial};
use crate::error::{Error, Result};

const CERTIFICATE_HINT: &str =
    "sslrootcert must hold its issuer. If it does not name the host, add sslmode=verify-ca";
/// How long a host is moved to the end of the list of hosts to try, after an attempt to connect to
/// it has timed out. Without this, every new connection would first wait for the same time-out.
const TRIED_LAST_FOR: Duration = Duration::from_secs(60);

/// Whether a host takes writes, is read-only, or is a standby.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Writable,
    /// The host is not a standby, but its transactions are read-only.
    ReadOnly,
    Standby,
}

/// One of the PostgreSQL hosts that the database URL lists.
struct Host {
    options: PgConnectOptions,
    /// The time at which the latest attempt to connect timed out, or `None` if it did not.
    silent_at: Mutex<Option<Instant>>,
}

/// The hosts of a URL, in the order given there. There is at least one.
pub struct Hosts(Vec<Host>);

impl FromIterator<PgConnectOptions> for Hosts {
    fn from_iter<I: IntoIterator<Item = PgConnectOptions>>(hosts: I) -> Self {
        let host = |options| Host { options, silent_at: Mutex::default() };
        Self(hosts.into_iter().map(host).collect())
    }
}

impl Host {
    fn address(&self) -> String {
        let socket = self.options.get_socket().map(|folder| folder.display().to_string());
        let host = socket.as_deref().unwrap_or(self.options.get_host());
        format!("{host}:{}", self.options.get_port())
    }

    fn was_silent(&self) -> bool {
        self.silent_at.lock().is_some_and(|time| time.elapsed() < TRIED_LAST_FOR)
    }

    async fn open(&self, settings: &[(String, String)], idle: Duration) -> Result<Open> {
        let started = Instant::now();
        let opening = Open::to(&self.options, settings, idle);
        let result = dial(&self.address(), CERTIFICATE_HINT, opening).await;
        *self.silent_at.lock() = (started.elapsed() >= CONNECT_TIMEOUT).then(Instant::now);
        result
    }

    fn passed_over(&self, role: Role) -> Error {
        let state = if role == Role::Standby { "a standby" } else { "read-only" };
        let address = self.address();
        Error::Unreachable(format!(
            "{address}: it is {state}, and the URL must lead to the primary"
        ))
    }
}

/// Merges the errors of all hosts into one error that gives each host's reason.
fn combined(mut errors: Vec<Error>) -> Error {
    if errors.len() == 1 || errors.iter().all(|error| matches!(error, Error::Certificate(_))) {
        return errors.swap_remove(0);
    }
    let reason = |error: Error| match error {
        Error::Unreachable(reason) => reason,
        other => other.to_string(),
    };
    Error::Unreachable(errors.into_iter().map(reason).join(". "))
}

impl Hosts {
    pub fn addresses(&self) -> String {
        self.0.iter().map(Host::address).join(",")
    }

    /// Connects to the first host that takes writes.
    ///
    /// A standby is never used, not even for loads, because its data may be out of date. A server
    /// that is read-only but not a standby is either the primary, or a copy that is fed by logical
    /// replication and may be out of date too. If all other hosts are standbys, that server must be
    /// their primary. Only then is it used, so that loads still work.
    pub async fn connect(&self, settings: &[(String, String)], idle: Duration) -> Result<Open> {
        let (silent, usual): (Vec<&Host>, Vec<&Host>) = self.0.iter().partition(|h| h.was_silent());
        let (mut errors, mut standbys, mut read_only) = (Vec::new(), 0, None);
        for host in usual.into_iter().chain(silent) {
            match host.open(settings, idle).await {
                Ok(open) if open.role == Role::Writable => return Ok(open),
                Ok(open) => {
                    errors.push(host.passed_over(open.role));
                    standbys += usize::from(open.role == Role::Standby);
                    if open.role == Role::ReadOnly && standbys + 1 == errors.len() {
                        read_only = Some(open);
                    } else {
                        Box::new(open).close().await;
                    }
                }
                // This host is running, but refuses the connection, for example because of a wrong
                // password or too many connections. It may well be the primary, so the attempt
                // fails here instead of going on to the next host.
                Err(error @ (Error::Sql { .. } | Error::Config(_)))
                    if !error.is_outage() || is_full(&error) =>
                {
                    return Err(error);
                }
                Err(error) => errors.push(error),
            }
        }
        match read_only {
            Some(open) if standbys + 1 == self.0.len() => Ok(open),
            _ => Err(combined(errors)),
        }
    }

    /// Returns a problem for the `check` command to report if more than one of the URL's servers
    /// takes writes, because flushes could then be split between those servers. Two addresses that
    /// lead to the same server, such as two connection poolers, count as one server.
    pub async fn rivalry(&self, settings: &[(String, String)]) -> Option<Risk> {
        if self.0.len() == 1 {
            return None;
        }
        let mut writable = Vec::new();
        for host in &self.0 {
            let Ok(open) = host.open(settings, CONNECT_TIMEOUT).await else { continue };
            if open.role == Role::Writable {
                writable.push((open.instance.clone(), host.address()));
            }
            Box::new(open).close().await;
        }
        if writable.iter().map(|(instance, _)| instance).all_equal() {
            return None;
        }
        let addresses = writable.iter().map(|(_, address)| address).join(" and ");
        Some(Risk::fatal(
            format!(
                "{addresses} are different servers that take writes: while the first is away, \
                 flushes would go to the next, and the counts would be split between them"
            ),
            "name only the server that the application writes to, and its standbys",
        ))
    }
}
