//! This module defines the client's time-outs, and the options of an increment and of a set.

use std::time::Duration;

/// The time-outs of a [`Client`](crate::Client).
#[derive(Debug, Clone, Copy)]
pub struct Options {
    pub(crate) timeout: Duration,
    pub(crate) token_retry: Duration,
    pub(crate) call_timeout: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(2),
            token_retry: Duration::from_secs(30),
            call_timeout: None,
        }
    }
}

impl Options {
    /// Sets how long to wait for a reply, and how long to look for a server that takes the command.
    /// The default is two seconds. Keep this time above `counter.load-timeout-ms`.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets how long an increment with a token is retried. The default is thirty seconds. Keep this
    /// time well below `counter.token-window-ms`, after which Redis forgets the token.
    #[must_use]
    pub fn token_retry(self, token_retry: Duration) -> Self {
        Self { token_retry, ..self }
    }

    /// Makes every call return within this time, retries included. A node that has stayed silent
    /// for a whole call is then taken to be down: calls to it fail at once with
    /// [`Error::Unavailable`](crate::Error::Unavailable), except for one call a second, which tries
    /// the node again.
    #[must_use]
    pub fn call_timeout(self, call_timeout: Duration) -> Self {
        Self { call_timeout: Some(call_timeout), ..self }
    }
}

/// An increment with a token or bounds, for [`Client::incr_with`](crate::Client::incr_with).
///
/// ```
/// let sale = counter_client::Increment::by(-1).min(0).id("order-8841");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Increment {
    pub(crate) delta: i64,
    pub(crate) token: Option<Vec<u8>>,
    pub(crate) min: Option<i64>,
    pub(crate) max: Option<i64>,
}

impl Increment {
    /// Creates an increment that adds `delta`, which may be negative.
    pub fn by(delta: i64) -> Self {
        Self { delta, token: None, min: None, max: None }
    }

    /// Makes the increment count only once for this token (1 to 128 bytes) and counter, within
    /// `counter.token-window-ms`.
    pub fn id(self, token: impl AsRef<[u8]>) -> Self {
        Self { token: Some(token.as_ref().to_vec()), ..self }
    }

    /// Makes the increment fail if it would take the counter below `min`.
    pub fn min(self, min: i64) -> Self {
        Self { min: Some(min), ..self }
    }

    /// Makes the increment fail if it would take the counter above `max`.
    pub fn max(self, max: i64) -> Self {
        Self { max: Some(max), ..self }
    }
}

/// A new value with a condition or a token, for [`Client::set_with`](crate::Client::set_with).
///
/// ```
/// let reset = counter_client::Set::to(0).if_equal(41).id("reset-2031-05");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Set {
    pub(crate) value: i64,
    pub(crate) if_equal: Option<i64>,
    pub(crate) token: Option<Vec<u8>>,
}

impl Set {
    /// Sets the counter to `value`.
    pub fn to(value: i64) -> Self {
        Self { value, if_equal: None, token: None }
    }

    /// Makes the set fail unless the counter has the value `old`.
    pub fn if_equal(self, old: i64) -> Self {
        Self { if_equal: Some(old), ..self }
    }

    /// Makes the set happen only once for this token, as [`Increment::id`] does. A repeat returns
    /// what the first attempt returned.
    pub fn id(self, token: impl AsRef<[u8]>) -> Self {
        Self { token: Some(token.as_ref().to_vec()), ..self }
    }
}
