//! This module defines `Client`, and those of its methods that neither change nor read a counter's
//! value. The other methods are in `writes.rs` and `reads.rs`.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use counter_connection::{Endpoint, Router, Sending};
use redis::{Cmd, Value};
use tokio::time::Instant;

use crate::key::{checked_name, checked_prefix};
use crate::limit::Limit;
use crate::{Error, Id, Key, Options};

/// A connection to a Redis deployment. Clones are cheap and share the connection.
#[derive(Clone)]
pub struct Client {
    pub(crate) router: Arc<Router>,
    pub(crate) options: Options,
    pub(crate) limit: Option<Arc<Limit>>,
    prefix: Arc<str>,
}

/// A hold: a notice to Redis that the application is writing a counter's column with SQL.
/// [`Client::hold`] creates it. Dropping this value does not end the hold, which then lasts until
/// its time runs out.
#[derive(Debug)]
#[must_use]
pub struct Hold {
    key: Key,
    token: Vec<u8>,
}

pub(crate) fn command(name: &str, key: &[u8]) -> Cmd {
    let mut command = Cmd::with_capacity(4, name.len() + key.len() + 24);
    command.arg(name).arg(key);
    command
}

pub(crate) fn value(reply: &Value) -> Result<Option<i64>, Error> {
    match reply {
        Value::Int(value) => Ok(Some(*value)),
        Value::Nil => Ok(None),
        other => Err(Error::UnexpectedReply(format!("{other:?}"))),
    }
}

impl Client {
    /// Connects to the Redis at `url`. For a single server or a cluster, write
    /// `redis://[user:password@]host[:port]`; the client detects which of the two it is. For
    /// Sentinel, write `redis+sentinel://host1:26379,host2:26379/name`. For TLS, write `rediss` in
    /// place of `redis`.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::connect_with(url, Options::default()).await
    }

    /// Connects as [`connect`](Self::connect) does, with the given time-outs.
    pub async fn connect_with(url: &str, options: Options) -> Result<Self, Error> {
        let router = Router::new(Endpoint::parse(url)?, options.timeout);
        router.refresh().await?;
        Ok(Self::with_router(router, options))
    }

    /// Builds a client that uses the existing connections of `router`. This is meant for the
    /// syncer, which shares its connections with a client. Applications should call
    /// [`connect`](Self::connect).
    pub fn with_router(router: Arc<Router>, options: Options) -> Self {
        let limit = options.call_timeout.map(|time| Arc::new(Limit::new(time)));
        Self { router, options, limit, prefix: "".into() }
    }

    /// Returns a client that shares this client's connections, and starts every key with `prefix`
    /// in place of any earlier prefix. Those counters are flushed and loaded by a syncer whose
    /// config has the same `prefix`.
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

    pub(crate) fn name_of<'k>(&self, key: &'k Key) -> Cow<'k, [u8]> {
        match self.prefix.as_bytes() {
            [] => key.as_bytes().into(),
            prefix => [prefix, key.as_bytes()].concat().into(),
        }
    }

    /// Awaits `call`, a request to the Redis node that serves `key`. If [`Options::call_timeout`]
    /// is set, this fails once that time has passed.
    pub(crate) async fn limited<T>(
        &self,
        key: &[u8],
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let Some(limit) = &self.limit else { return call.await };
        limit.run(&self.router, key, Instant::now(), &AtomicBool::new(false), Box::pin(call)).await
    }

    /// Sends a command that is safe to repeat.
    async fn send(&self, key: &[u8], command: &Cmd) -> Result<Value, Error> {
        self.limited(key, self.router.send(key, command, Sending::Repeatable)).await
    }

    /// Offers Redis the column value that the caller has just read from the database, so that the
    /// syncer need not load it. Returns the counter's value. The call is safe to retry.
    pub async fn seed(&self, key: &Key, column: i64) -> Result<Option<i64>, Error> {
        let mut seed = command("COUNTER.SEED", &self.name_of(key));
        value(&self.send(&self.name_of(key), seed.arg(column)).await?)
    }

    /// Makes Redis forget the cached column values of these counters, so that the next read loads
    /// them from the database. Their pending deltas are kept. The call is safe to retry.
    pub async fn invalidate(&self, keys: &[Key]) -> Result<(), Error> {
        let invalidate = |keys: Vec<Key>| async move {
            self.send_keys("COUNTER.INVALIDATE", &keys, Sending::Repeatable).await.map(drop)
        };
        self.by_node(keys, invalidate).await.into_iter().try_for_each(|(_, outcome)| outcome)
    }

    /// Tells Redis that the caller is about to write the counter's column with SQL. This notice is
    /// called a hold, and lasts until it is released or `time` has passed. The call is safe to
    /// retry: a failed attempt may leave an extra hold, but that hold expires by itself.
    pub async fn hold(&self, key: &Key, time: Duration) -> Result<Hold, Error> {
        let mut hold = command("COUNTER.HOLD", &self.name_of(key));
        hold.arg(u64::try_from(time.as_millis()).unwrap_or(u64::MAX));
        match self.send(&self.name_of(key), &hold).await? {
            Value::BulkString(token) => Ok(Hold { key: key.clone(), token }),
            other => Err(Error::UnexpectedReply(format!("{other:?}"))),
        }
    }

    /// Ends a hold (a notice that the caller is writing the counter's column with SQL), and makes
    /// Redis forget the cached column value. Returns whether the hold was still in force. The call
    /// is safe to retry.
    pub async fn release(&self, hold: &Hold) -> Result<bool, Error> {
        let key = &self.name_of(&hold.key);
        let mut release = command("COUNTER.RELEASE", key);
        Ok(self.send(key, release.arg(&hold.token)).await? == Value::Int(1))
    }

    /// Runs `write`, which changes the counter's column directly with SQL. Before that it takes a
    /// hold, which tells Redis of the write, and afterwards it releases the hold. `write` must
    /// commit before it returns, and should take less than `time`, after which the hold expires.
    ///
    /// An error means that `write` did not run. A failure to release the hold is not reported,
    /// because the hold then expires by itself.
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

    /// Asks the syncer to check at `time` whether the row has expired. Call this after committing
    /// the SQL that stores the row's expiry time. The call is safe to retry.
    pub async fn deadline(
        &self,
        model: &str,
        id: impl Into<Id>,
        time: SystemTime,
    ) -> Result<(), Error> {
        let key = [self.prefix.as_bytes(), b"{", checked_name(model)?, b"}:deadlines"].concat();
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        let seconds = since.as_secs() + u64::from(since.subsec_nanos() > 0);
        let mut deadline = command("COUNTER.DEADLINE", &key);
        deadline.arg(id.into().checked()?).arg(seconds);
        self.send(&key, &deadline).await.map(drop)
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
