//! When the database URL names a certificate authority, this module ensures that database
//! connections trust only that authority.
//!
//! The database driver, sqlx, trusts the system's root certificates as well, and has no option to
//! leave them out. So this module hides the system's roots from the whole process. Redis
//! connections may still need those roots, so they get a copy first.

use counter_connection::Endpoint;
use pem_rfc7468::{LineEnding, encode_string};

/// Hides the system's root certificates from the process, so that the database driver cannot trust
/// them. The Redis endpoint, `redis`, first gets its own copy of the certificates. This function
/// changes environment variables, so it must run before any other thread is started.
#[allow(unsafe_code)]
pub fn keep_from_database(redis: Option<&mut Endpoint>) {
    if let Some(redis) = redis {
        redis.trust_by_default(|| {
            let roots = rustls_native_certs::load_native_certs().certs;
            let pem = |root| encode_string("CERTIFICATE", LineEnding::LF, root).ok();
            roots.iter().filter_map(|root| pem(root.as_ref())).collect::<String>().into_bytes()
        });
    }
    // SAFETY: no other thread can be reading the environment. This runs while the config is read,
    // when the process has one thread and has started no connection or blocking task.
    unsafe {
        std::env::set_var("SSL_CERT_FILE", "/dev/null");
        std::env::remove_var("SSL_CERT_DIR");
    }
}
