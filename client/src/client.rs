use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use redis::{Cmd, Value};
use tokio::time::{Instant, sleep};

use crate::connection::{Endpoint, Request, Router, Sending, batch_limit};
use crate::key::{checked_name, checked_prefix};
use crate::{Error, Id, Increment, Key, Options, Set};

/// Keys per command, unless the server says that its `counter.max-batch` is lower.
const KEYS_PER_COMMAND: usize = 500;
const TOKEN_RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Reads after which a bounded increment gives up on a counter that stays cold.
const LOADS_PER_INCREMENT: usize = 3;

/// A connection to a Redis deployment. Clones are cheap and share it.
#[derive(Clone)]
pub struct Client {
    router: Arc<Router>,
    options: Options,
    prefix: Arc<str>,
}

/// A hold that was taken. Dropping it releases nothing: it then lapses by itself.
#[derive(Debug)]
#[must_use]
pub struct Hold {
    key: Key,
    token: Vec<u8>,
}

fn command(name: &str, key: &[u8]) -> Cmd {
    let mut command = Cmd::with_capacity(4, name.len() + key.len() + 24);
    command.arg(name).arg(key);
    command
}

fn value(reply: &Value) -> Result<Option<i64>, Error> {
    match reply {
        Value::Int(value) => Ok(Some(*value)),
        Value::Nil => Ok(None),
        other => Err(Error::UnexpectedReply(format!("{other:?}"))),
    }
}

impl Client {
    /// Connects to `redis://[user:password@]host[:port]`, where a cluster is detected, or to
    /// `redis+sentinel://host1:26379,host2:26379/name`. Write `rediss` for TLS.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::connect_with(url, Options::default()).await
    }

    /// [`connect`](Self::connect), with other time-outs.
    pub async fn connect_with(url: &str, options: Options) -> Result<Self, Error> {
        let router = Router::new(Endpoint::parse(url)?, options.timeout);
        router.refresh().await?;
        Ok(Self::with_router(router, options))
    }

    #[doc(hidden)]
    pub fn with_router(router: Arc<Router>, options: Options) -> Self {
        Self { router, options, prefix: "".into() }
    }

    /// A client on the same connections that starts every key with `prefix`, in place of any earlier
    /// one. A syncer with the same `prefix` serves them.
    ///
    /// ```no_run
    /// # async fn staging() -> Result<(), counter_client::Error> {
    /// let client = counter_client::Client::connect("redis://127.0.0.1").await?;
    /// let staging = client.with_prefix("staging:")?;
    /// # Ok(()) }
    /// ```
    pub fn with_prefix(&self, prefix: &str) -> Result<Self, Error> {
        Ok(Self { prefix: checked_prefix(prefix)?.into(), ..self.clone() })
    }

    fn name_of<'k>(&self, key: &'k Key) -> Cow<'k, [u8]> {
        match self.prefix.as_bytes() {
            [] => key.as_bytes().into(),
            prefix => [prefix, key.as_bytes()].concat().into(),
        }
    }

    /// Adds `delta` and returns the new value, reading the column if the counter is cold. `None`
    /// means counted, but the row does not exist or could not be loaded.
    ///
    /// Safe to retry after any error but [`Error::OutcomeUnknown`].
    pub async fn incr(&self, key: &Key, delta: i64) -> Result<Option<i64>, Error> {
        self.incr_with(key, &Increment::by(delta)).await
    }

    /// Adds `delta` and reads nothing, as suits views.
    ///
    /// Safe to retry after any error but [`Error::OutcomeUnknown`].
    pub async fn count(&self, key: &Key, delta: i64) -> Result<(), Error> {
        self.send_increment(key, &Increment::by(delta)).await.map(drop)
    }

    /// [`incr`](Self::incr) under a fresh token, retried until its outcome is known.
    ///
    /// It returns [`Error::OutcomeUnknown`] only when [`Options::token_retry`] runs out. To go on
    /// retrying after that, choose the token yourself with [`incr_with`](Self::incr_with).
    pub async fn incr_once(&self, key: &Key, delta: i64) -> Result<Option<i64>, Error> {
        self.incr_with(key, &Increment::by(delta).id(uuid::Uuid::new_v4())).await
    }

    /// [`incr`](Self::incr) with a token or bounds. A bounded increment loads a cold counter first.
    ///
    /// With a token it is retried until its outcome is known, and is always safe to retry within
    /// `counter.token-window-ms`. Without one, as for [`incr`](Self::incr).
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
        match self.send_increment(key, increment).await? {
            // It is counted, so a failed read must not look like a failed write.
            None => Ok(self.wait_for(key).await.unwrap_or(None)),
            value => Ok(value),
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

    /// Sets the counter, and returns its previous value. It loads a cold counter first. What is
    /// pending is taken into account, so after `set(key, 0)` the column ends at 0.
    ///
    /// It is sent under a fresh token, and retried as [`incr_once`](Self::incr_once) is.
    pub async fn set(&self, key: &Key, value: i64) -> Result<i64, Error> {
        self.set_with(key, &Set::to(value).id(uuid::Uuid::new_v4())).await
    }

    /// [`set`](Self::set) with a condition, or with your own token. Without a token it is safe to
    /// retry after any error but [`Error::OutcomeUnknown`].
    pub async fn set_with(&self, key: &Key, set: &Set) -> Result<i64, Error> {
        let mut command = command("COUNTER.SET", &self.name_of(key));
        command.arg(set.value).arg(set.if_equal.map(|old| ("IFEQ", old)));
        command.arg(set.token.as_deref().map(|token| ("ID", token)));
        let previous = self.send_write(key, &command, set.token.is_some()).await?;
        previous.ok_or_else(|| Error::UnexpectedReply("the token was used for an increment".into()))
    }

    /// Sends a change of the value. Only with a token is it sent again after getting no reply.
    async fn send_write(
        &self,
        key: &Key,
        write: &Cmd,
        has_token: bool,
    ) -> Result<Option<i64>, Error> {
        let give_up = Instant::now() + self.options.token_retry;
        // An attempt that got no reply, and whether one timed out and so may still be on its way.
        let (mut doubt, mut in_flight, mut loads) = (None, false, 0);
        loop {
            let sent = Instant::now();
            let error = match self.router.send(&self.name_of(key), write, Sending::Once).await {
                Ok(reply) => return Ok(value(&reply).unwrap_or(None)),
                Err(error) => error,
            };
            match error {
                Error::NotLoaded if loads < LOADS_PER_INCREMENT => {
                    loads += 1;
                    // If this fails, the next attempt says so.
                    let _ = self.wait_for(key).await;
                    continue;
                }
                // The module checks the token first, so these say that no attempt has counted yet.
                Error::Bound { .. } | Error::Mismatch { .. } | Error::NoRow | Error::NotLoaded => {
                    return Err(doubt.filter(|_| in_flight).unwrap_or(error));
                }
                Error::OutcomeUnknown(_) => {
                    in_flight |= sent.elapsed() >= self.options.timeout;
                    doubt = Some(error.clone());
                }
                Error::Unavailable(_) => {}
                _ if doubt.is_none() => return Err(error),
                _ => {}
            }
            if !has_token || Instant::now() >= give_up {
                return Err(doubt.unwrap_or(error));
            }
            sleep(TOKEN_RETRY_PAUSE).await;
        }
    }

    /// Reads a counter. `None` means that the row does not exist or could not be loaded. A cold
    /// read waits on a connection of its own, so it holds up no other task.
    pub async fn get(&self, key: &Key) -> Result<Option<i64>, Error> {
        match self.peek_one(key).await? {
            None => match self.wait_for(key).await {
                // `counter.load-timeout-ms` may exceed the client's time-out. If Redis still
                // answers, only the load was late.
                Err(Error::Unavailable(_)) => self.peek_one(key).await,
                loaded => loaded,
            },
            cached => Ok(cached),
        }
    }

    async fn peek_one(&self, key: &Key) -> Result<Option<i64>, Error> {
        Ok(self.peek(std::slice::from_ref(key)).await?.pop().flatten())
    }

    async fn wait_for(&self, key: &Key) -> Result<Option<i64>, Error> {
        let get = command("COUNTER.GET", &self.name_of(key));
        value(&self.router.send(&self.name_of(key), &get, Sending::Blocking).await?)
    }

    /// Reads counters of any slots in one round trip per node, and in a second if some are cold.
    pub async fn mget(&self, keys: &[Key]) -> Result<Vec<Option<i64>>, Error> {
        let mut values = self.peek(keys).await?;
        let cold: Vec<Key> =
            keys.iter().zip(&values).filter(|(_, v)| v.is_none()).map(|(k, _)| k.clone()).collect();
        // What cannot be loaded is `None`, and must not cost the page the values that it has.
        if let Ok(loaded) = self.read("COUNTER.MGET", &cold, Sending::Blocking).await {
            let misses = values.iter_mut().filter(|value| value.is_none());
            misses.zip(loaded).for_each(|(miss, value)| *miss = value);
        }
        Ok(values)
    }

    /// [`mget`](Self::mget) that never waits. A cold counter is `None`, and gets loaded.
    pub async fn peek(&self, keys: &[Key]) -> Result<Vec<Option<i64>>, Error> {
        self.read("COUNTER.PEEK", keys, Sending::Repeatable).await
    }

    async fn read(
        &self,
        name: &str,
        keys: &[Key],
        sending: Sending,
    ) -> Result<Vec<Option<i64>>, Error> {
        let mut values = Vec::with_capacity(keys.len());
        for reply in self.send_keys(name, keys, sending).await? {
            for element in reply.as_sequence().unwrap_or_default() {
                values.push(value(element)?);
            }
        }
        if values.len() != keys.len() {
            return Err(Error::UnexpectedReply(format!(
                "{} values for {} keys",
                values.len(),
                keys.len()
            )));
        }
        Ok(values)
    }

    async fn send_keys(
        &self,
        name: &str,
        keys: &[Key],
        sending: Sending,
    ) -> Result<Vec<Value>, Error> {
        // In a cluster each key goes alone: a migrating slot refuses several if one is absent.
        let mut size = if self.router.is_cluster() { 1 } else { KEYS_PER_COMMAND };
        let names: Vec<Cow<[u8]>> = keys.iter().map(|key| self.name_of(key)).collect();
        loop {
            let requests = names.chunks(size).map(|names| {
                let mut command = command(name, &names[0]);
                names[1..].iter().for_each(|name| _ = command.arg(&**name));
                Request { key: &names[0], command }
            });
            match self.router.send_all(&requests.collect::<Vec<_>>(), sending).await {
                Err(error) => size = batch_limit(&error, size).ok_or(error)?,
                replies => return replies,
            }
        }
    }

    /// Offers the column value that the caller has just read, to save a load. Returns the counter's
    /// value. Safe to retry.
    pub async fn seed(&self, key: &Key, column: i64) -> Result<Option<i64>, Error> {
        let mut seed = command("COUNTER.SEED", &self.name_of(key));
        value(&self.router.send(&self.name_of(key), seed.arg(column), Sending::Repeatable).await?)
    }

    /// Forgets cached column values, and keeps pending deltas. Safe to retry.
    pub async fn invalidate(&self, keys: &[Key]) -> Result<(), Error> {
        self.send_keys("COUNTER.INVALIDATE", keys, Sending::Repeatable).await.map(drop)
    }

    /// Pins a counter for at most `time`. Safe to retry: a spare hold lapses by itself.
    pub async fn hold(&self, key: &Key, time: Duration) -> Result<Hold, Error> {
        let mut hold = command("COUNTER.HOLD", &self.name_of(key));
        hold.arg(u64::try_from(time.as_millis()).unwrap_or(u64::MAX));
        match self.router.send(&self.name_of(key), &hold, Sending::Repeatable).await? {
            Value::BulkString(token) => Ok(Hold { key: key.clone(), token }),
            other => Err(Error::UnexpectedReply(format!("{other:?}"))),
        }
    }

    /// Ends a hold and forgets the cached column value. Returns whether the hold was still live.
    /// Safe to retry.
    pub async fn release(&self, hold: &Hold) -> Result<bool, Error> {
        let key = &self.name_of(&hold.key);
        let mut release = command("COUNTER.RELEASE", key);
        Ok(self.router.send(key, release.arg(&hold.token), Sending::Repeatable).await?
            == Value::Int(1))
    }

    /// Runs a direct SQL write to a counter's column under a hold. `write` must commit before it
    /// returns, and should take less than `time`.
    ///
    /// An error means that `write` did not run. If the release fails, the hold lapses instead.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn reset_in_sql() {}
    /// # use counter_client::{Client, Error, Key};
    /// # async fn reset(client: Client, likes: Key) -> Result<(), Error> {
    /// client.with_hold(&likes, Duration::from_secs(5), || reset_in_sql()).await?;
    /// # Ok(()) }
    /// ```
    pub async fn with_hold<F: Future>(
        &self,
        key: &Key,
        time: Duration,
        write: impl FnOnce() -> F,
    ) -> Result<F::Output, Error> {
        let hold = self.hold(key, time).await?;
        let output = write().await;
        let _ = self.release(&hold).await;
        Ok(output)
    }

    /// Has the syncer check a row for expiry at `time`. Call it after the row's time column is
    /// committed. Safe to retry.
    pub async fn deadline(
        &self,
        model: &str,
        id: impl Into<Id>,
        time: SystemTime,
    ) -> Result<(), Error> {
        let key = [self.prefix.as_bytes(), b"{", checked_name(model)?, b"}:deadlines"].concat();
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let mut deadline = command("COUNTER.DEADLINE", &key);
        deadline
            .arg(id.into().checked()?)
            .arg(since.as_secs() + u64::from(since.subsec_nanos() > 0));
        self.router.send(&key, &deadline, Sending::Repeatable).await.map(drop)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("options", &self.options)
            .field("prefix", &self.prefix)
            .finish_non_exhaustive()
    }
}
