//! This module has the client's calls that change a counter's value.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use counter_connection::Sending;
use redis::Cmd;
use tokio::time::{Instant, sleep, timeout_at};

use crate::client::{command, value};
use crate::{Client, Error, Increment, Key, Set};

const TOKEN_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// The maximum number of times that a write waits for a cold counter to load and then tries again.
/// Only a write that needs the counter's value waits, such as an increment with a minimum. If the
/// option `call_timeout` is set, the write instead tries for as long as that time allows.
const LOADS_PER_INCREMENT: usize = 3;

impl Client {
    /// Adds `delta` to the counter and returns the new value. If the counter is cold, the call
    /// waits for its column to load. `None` means that the increment was counted, but the row does
    /// not exist or could not be loaded.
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

    /// Increments as [`incr`](Self::incr) does, but with a random `ID` token, so that Redis counts
    /// it once however often it is sent. Resends the increment until its outcome is known.
    ///
    /// The call returns [`Error::OutcomeUnknown`] only after it has retried for the time in
    /// [`Options::token_retry`](crate::Options::token_retry). To be able to go on retrying after
    /// that, choose the token yourself and pass it to [`incr_with`](Self::incr_with).
    pub async fn incr_once(&self, key: &Key, delta: i64) -> Result<Option<i64>, Error> {
        self.incr_with(key, &Increment::by(delta).id(uuid::Uuid::new_v4())).await
    }

    /// Applies an increment that may have an `ID` token, a minimum or a maximum, and returns the
    /// new value. A minimum or maximum needs the current value, so a cold counter is then loaded
    /// first.
    ///
    /// With a token, the client resends the increment until its outcome is known. You may also
    /// retry the call for as long as Redis remembers the token (its setting
    /// `counter.token-window-ms`). Without a token, the rules of [`incr`](Self::incr) apply.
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
        // The increment was counted, but Redis did not know the new value, so the client now reads
        // it. A failure of this read gives `None`, because an error would suggest that the
        // increment had failed.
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

    /// Sets the counter, and returns its previous value. A cold counter is loaded first. Redis
    /// allows for deltas that are not flushed yet, so after `set(key, 0)` the column ends at 0.
    ///
    /// The command is sent with a random `ID` token, so that it takes effect only once, and is
    /// retried as in [`incr_once`](Self::incr_once).
    pub async fn set(&self, key: &Key, value: i64) -> Result<i64, Error> {
        self.set_with(key, &Set::to(value).id(uuid::Uuid::new_v4())).await
    }

    /// Sets the counter as [`set`](Self::set) does, but lets you require a certain old value, or
    /// choose the `ID` token that makes a retry safe. Without a token, the call is safe to retry
    /// after any error but [`Error::OutcomeUnknown`].
    pub async fn set_with(&self, key: &Key, set: &Set) -> Result<i64, Error> {
        let mut command = command("COUNTER.SET", &self.name_of(key));
        command.arg(set.value).arg(set.if_equal.map(|old| ("IFEQ", old)));
        command.arg(set.token.as_deref().map(|token| ("ID", token)));
        let previous = self.send_write(key, &command, set.token.is_some()).await?;
        previous.ok_or_else(|| Error::UnexpectedReply("the token was used for an increment".into()))
    }

    /// Sends a command that changes a counter. If the reply is lost, the command is sent again only
    /// if it has an `ID` token, which keeps Redis from applying it twice.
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
        // `doubt` keeps the error of the latest attempt that got no reply, and so may have been
        // applied. `in_flight` is true once an attempt has timed out, because that attempt may
        // still be on its way to Redis.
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
                    // The result of waiting for the load is ignored. If the load has failed, the
                    // next attempt at the write gets `NotLoaded` again.
                    self.wait_until(key, last_try).await;
                    if loads > LOADS_PER_INCREMENT {
                        sleep(TOKEN_RETRY_PAUSE).await;
                    }
                    continue;
                }
                // Redis would have answered a repeated `ID` token with success, before it could
                // raise any of the errors below. So these errors prove that no earlier attempt has
                // been applied yet. But an attempt that timed out (`in_flight`) may still reach
                // Redis later, so in that case the outcome is reported as unknown.
                Error::Bound { .. } | Error::Mismatch { .. } | Error::NoRow | Error::NotLoaded => {
                    return Err(if in_flight { doubt.unwrap_or(error) } else { error });
                }
                Error::OutcomeUnknown(_) => {
                    in_flight |= sent.elapsed() >= self.options.timeout;
                    doubt = Some(error.clone());
                }
                Error::Unavailable(_) => {}
                // After a failover, the former primary has lost its replica, and may refuse writes
                // with `NOREPLICAS`. A retry can succeed once the router has found the new primary.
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
