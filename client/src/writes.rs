//! This module has the client's calls that change a counter's value.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use counter_connection::Sending;
use redis::Cmd;
use tokio::time::{Instant, sleep, timeout_at};

use crate::client::{command, value};
use crate::{Client, Error, Increment, Key, Set};

const TOKEN_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// The maximum number of times that a write which needs the counter's value, such as an increment
/// with bounds, waits for a cold counter to load and tries again. With `call_timeout`, the
/// remaining time decides instead.
const LOADS_PER_INCREMENT: usize = 3;

impl Client {
    /// Adds `delta` and returns the new value, reading the column if the counter is cold. `None`
    /// means that the increment was counted, but the row does not exist or could not be loaded.
    ///
    /// The call is safe to retry after any error but [`Error::OutcomeUnknown`].
    pub async fn incr(&self, key: &Key, delta: i64) -> Result<Option<i64>, Error> {
        self.incr_with(key, &Increment::by(delta)).await
    }

    /// Adds `delta` without reading the value, which suits counters such as page views.
    ///
    /// The call is safe to retry after any error but [`Error::OutcomeUnknown`].
    pub async fn count(&self, key: &Key, delta: i64) -> Result<(), Error> {
        self.send_increment(key, &Increment::by(delta)).await.map(drop)
    }

    /// Increments as [`incr`](Self::incr) does, but under a fresh token, and retries until the
    /// outcome is known.
    ///
    /// The call returns [`Error::OutcomeUnknown`] only when
    /// [`Options::token_retry`](crate::Options::token_retry) runs out. To go on retrying after
    /// that, choose the token yourself with [`incr_with`](Self::incr_with).
    pub async fn incr_once(&self, key: &Key, delta: i64) -> Result<Option<i64>, Error> {
        self.incr_with(key, &Increment::by(delta).id(uuid::Uuid::new_v4())).await
    }

    /// Increments with a token or bounds. A bounded increment loads a cold counter first.
    ///
    /// With a token the call is retried until its outcome is known, and is always safe to retry
    /// within `counter.token-window-ms`. Without a token, the rules of [`incr`](Self::incr) apply.
    ///
    /// ```no_run
    /// # use counter_client::{Client, Error, Increment, Key};
    /// # async fn buy(client: Client, stock: Key) -> Result<(), Error> {
    /// match client.incr_with(&stock, &Increment::by(-1).min(0).id("order-8841")).await {
    ///     Ok(left) => println!("sold, {left:?} left"),
    ///     Err(Error::Bound { value, .. }) => println!("only {value} left"),
    ///     Err(error) => return Err(error),
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn incr_with(&self, key: &Key, increment: &Increment) -> Result<Option<i64>, Error> {
        let deadline = self.limit.as_ref().map(|limit| limit.deadline(Instant::now()));
        if let Some(value) = self.send_increment(key, increment).await? {
            return Ok(Some(value));
        }
        // The increment is already counted, so a failed read must not look like a failed write.
        Ok(self.wait_until(key, deadline).await)
    }

    /// Waits for the counter's value, and returns `None` if it is not loaded by the deadline.
    async fn wait_until(&self, key: &Key, deadline: Option<Instant>) -> Option<i64> {
        match deadline {
            Some(deadline) => timeout_at(deadline, self.wait_for(key)).await.ok()?.ok()?,
            None => self.wait_for(key).await.ok()?,
        }
    }

    async fn send_increment(&self, key: &Key, increment: &Increment) -> Result<Option<i64>, Error> {
        let mut incr = command("COUNTER.INCR", &self.name_of(key));
        incr.arg(increment.delta);
        incr.arg(increment.token.as_deref().map(|token| ("ID", token)));
        incr.arg(increment.min.map(|min| ("MIN", min)));
        incr.arg(increment.max.map(|max| ("MAX", max)));
        self.send_write(key, &incr, increment.token.is_some()).await
    }

    /// Sets the counter, and returns its previous value. A cold counter is loaded first. Pending
    /// deltas are taken into account, so after `set(key, 0)` the column ends at 0.
    ///
    /// The command is sent under a fresh token, and retried as in [`incr_once`](Self::incr_once).
    pub async fn set(&self, key: &Key, value: i64) -> Result<i64, Error> {
        self.set_with(key, &Set::to(value).id(uuid::Uuid::new_v4())).await
    }

    /// Sets the counter as [`set`](Self::set) does, with a condition or with your own token.
    /// Without a token the call is safe to retry after any error but [`Error::OutcomeUnknown`].
    pub async fn set_with(&self, key: &Key, set: &Set) -> Result<i64, Error> {
        let mut command = command("COUNTER.SET", &self.name_of(key));
        command.arg(set.value).arg(set.if_equal.map(|old| ("IFEQ", old)));
        command.arg(set.token.as_deref().map(|token| ("ID", token)));
        let previous = self.send_write(key, &command, set.token.is_some()).await?;
        previous.ok_or_else(|| Error::UnexpectedReply("the token was used for an increment".into()))
    }

    /// Sends a command that changes a counter. After a lost reply, the command is sent again only
    /// if it has a token.
    async fn send_write(
        &self,
        key: &Key,
        write: &Cmd,
        has_token: bool,
    ) -> Result<Option<i64>, Error> {
        let (start, is_out) = (Instant::now(), AtomicBool::new(false));
        let last_try = self.limit.as_ref().map(|limit| limit.last_try(start));
        let call = self.retry_write(key, write, has_token, last_try, &is_out);
        let Some(limit) = &self.limit else { return call.await };
        limit.run(&self.router, &self.name_of(key), start, &is_out, Box::pin(call)).await
    }

    async fn retry_write(
        &self,
        key: &Key,
        write: &Cmd,
        has_token: bool,
        last_try: Option<Instant>,
        is_out: &AtomicBool,
    ) -> Result<Option<i64>, Error> {
        let (name, retry_end) = (self.name_of(key), Instant::now() + self.options.token_retry);
        let give_up = last_try.map_or(retry_end, |last_try| last_try.min(retry_end));
        // `doubt` is the error of an attempt that got no reply. `in_flight` says that such an
        // attempt timed out, and so may still reach Redis.
        let (mut doubt, mut in_flight, mut loads) = (None, false, 0);
        loop {
            let sent = Instant::now();
            let error = match self.router.send_watched(&name, write, Sending::Once, is_out).await {
                Ok(reply) => return Ok(value(&reply).unwrap_or(None)),
                Err(error) => error,
            };
            let may_load =
                || last_try.map_or(loads < LOADS_PER_INCREMENT, |last| Instant::now() < last);
            match error {
                Error::NotLoaded if may_load() => {
                    loads += 1;
                    // A failed load needs no handling here, because the next attempt reports it.
                    self.wait_until(key, last_try).await;
                    if loads > LOADS_PER_INCREMENT {
                        sleep(TOKEN_RETRY_PAUSE).await;
                    }
                    continue;
                }
                // The module recognizes a repeated token before it makes these checks, so these
                // refusals prove that no earlier attempt has counted yet. But an attempt that timed
                // out may still arrive, and then the outcome is unknown.
                Error::Bound { .. } | Error::Mismatch { .. } | Error::NoRow | Error::NotLoaded => {
                    return Err(if in_flight { doubt.unwrap_or(error) } else { error });
                }
                Error::OutcomeUnknown(_) => {
                    in_flight |= sent.elapsed() >= self.options.timeout;
                    doubt = Some(error.clone());
                }
                Error::Unavailable(_) => {}
                // A primary whose replica has been promoted may answer `NOREPLICAS` until the
                // router finds the new primary.
                Error::Refused { ref code, .. } if code == "NOREPLICAS" && last_try.is_some() => {}
                _ if doubt.is_none() => return Err(error),
                _ => {}
            }
            if !has_token || Instant::now() >= give_up {
                return Err(doubt.unwrap_or(error));
            }
            sleep(TOKEN_RETRY_PAUSE).await;
        }
    }
}
