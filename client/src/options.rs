//! This module defines the client's time-outs, and the options for incrementing and for setting a
//! counter.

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
    /// Sets how long to wait for a reply, and how long to look for a server that accepts the
    /// command. The default is two seconds. Keep this time above the Redis module's setting
    /// `counter.load-timeout-ms`, which is how long a read may wait for a cold counter to load.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Sets how long the client keeps retrying an increment that has an `ID` token. The default is
    /// thirty seconds. Keep this time well below the Redis module's setting
    /// `counter.token-window-ms`. After that time Redis forgets the token, and a retry could count
    /// twice.
    #[must_use]
    pub fn token_retry(self, token_retry: Duration) -> Self {
        Self { token_retry, ..self }
    }

    /// Makes every call return within this time, retries included. If a Redis node does not answer
    /// for the whole of a call, the client treats the node as down. Later calls to that node fail
    /// at once with [`Error::Unavailable`](crate::Error::Unavailable), except for one call a
    /// second, which tests whether the node is back.
    #[must_use]
    pub fn call_timeout(self, call_timeout: Duration) -> Self {
        Self { call_timeout: Some(call_timeout), ..self }
    }
}

/// An increment with options, for [`Client::incr_with`](crate::Client::incr_with). It can have a
/// minimum and a maximum for the counter, and an `ID` token that makes it safe to resend.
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

    /// Gives the increment a token of 1 to 128 bytes, which makes it safe to resend. Redis counts
    /// only the first increment of this counter with this token. It remembers the token for the
    /// time in its setting `counter.token-window-ms`.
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

/// A request to set a counter to a new value, for [`Client::set_with`](crate::Client::set_with). It
/// can require a certain old value, and can have an `ID` token that makes it safe to resend.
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
    /// Creates a request to set a counter to `value`.
    pub fn to(value: i64) -> Self {
        Self { value, if_equal: None, token: None }
    }

    /// Makes the request fail unless the counter's current value equals `old`.
    pub fn if_equal(self, old: i64) -> Self {
        Self { if_equal: Some(old), ..self }
    }

    /// Gives the request a token that makes it safe to resend, as [`Increment::id`] does for an
    /// increment. A repeated request with the same token changes nothing, and returns what the
    /// first one returned.
    pub fn id(self, token: impl AsRef<[u8]>) -> Self {
        Self { token: Some(token.as_ref().to_vec()), ..self }
    }
}
