//! Certificates for the tests of TLS.

use std::process::Command;

use tempfile::TempDir;

use super::Finished;

/// The files of a fresh authority, and of one certificate from it for 127.0.0.1. Servers and
/// clients can both use that certificate.
pub struct Certificates {
    pub ca: String,
    pub cert: String,
    pub key: String,
    _folder: TempDir,
}

impl Certificates {
    pub fn create() -> Self {
        let folder = tempfile::tempdir().unwrap();
        for rest in [
            "-subj /CN=authority -keyout ca.key -out ca.pem",
            "-subj /CN=localhost -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
             -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
        ] {
            let line = format!("req -x509 -newkey rsa:2048 -nodes -days 2 {rest}");
            Finished::of(
                Command::new("openssl").args(line.split_whitespace()).current_dir(folder.path()),
            )
            .exits(0);
        }
        let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"]
            .map(|file| folder.path().join(file).display().to_string());
        Self { ca, cert, key, _folder: folder }
    }
}
