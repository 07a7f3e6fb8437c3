//! Makes the certificate authority that the database's URL names the only one trusted for the
//! database.
//!
//! sqlx adds that authority to the system's root certificates, and has no way to leave those out.
//! So the system's roots are hidden from the whole process, after a copy is taken for the Redis
//! connections that rely on them.

use counter_connection::Endpoint;
use pem_rfc7468::{LineEnding, encode_string};

/// Hides the system's root certificates from the process, after giving `redis` a copy. This changes
/// the environment, so it must run before any thread is started.
#[allow(unsafe_code)]
pub fn keep_from_database(redis: Option<&mut Endpoint>) {
    if let Some(redis) = redis {
        redis.trust_by_default(|| {
            let roots = rustls_native_certs::load_native_certs().certs;
            let pem = |root| encode_string("CERTIFICATE", LineEnding::LF, root).ok();
            roots.iter().filter_map(|root| pem(root.as_ref())).collect::<String>().into_bytes()
        });
    }
    // SAFETY: the config is read on the only thread, before anything connects or blocks.
    unsafe {
        std::env::set_var("SSL_CERT_FILE", "/dev/null");
        std::env::remove_var("SSL_CERT_DIR");
    }
}
