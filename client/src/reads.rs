//! This module has the client's calls that read counters.

use std::borrow::Cow;
use std::collections::HashMap;

use counter_connection::{Request, Sending, batch_limit};
use futures_util::future::join_all;
use redis::Value;
use tokio::time::{Instant, timeout_at};

use crate::client::{command, value};
use crate::{Client, Error, Key};

/// The maximum number of keys that the client puts in one command. The client uses fewer if the
/// Redis module's own limit, the setting `counter.max-batch`, is lower.
const KEYS_PER_COMMAND: usize = 500;

/// The outcome of reading several counters: a value or `None` for each.
type Values = Result<Vec<Option<i64>>, Error>;

impl Client {
    /// Reads a counter. `None` means that the row does not exist or could not be loaded. If the
    /// counter is cold, the call waits for its load on a separate connection, so that it delays no
    /// other task.
    pub async fn get(&self, key: &Key) -> Result<Option<i64>, Error> {
        if self.limit.is_some() {
            return Ok(self.mget(std::slice::from_ref(key)).await?.pop().flatten());
        }
        match self.peek_one(key).await? {
            None => match self.wait_for(key).await {
                // The blocking read may have timed out only because Redis waits longer for a load
                // (`counter.load-timeout-ms`) than this client waits for a reply. A read that does
                // not block tells whether Redis is really unavailable.
                Err(Error::Unavailable(_)) => self.peek_one(key).await,
                loaded => loaded,
            },
            cached => Ok(cached),
        }
    }

    async fn peek_one(&self, key: &Key) -> Result<Option<i64>, Error> {
        Ok(self.peek(std::slice::from_ref(key)).await?.pop().flatten())
    }

    pub(crate) async fn wait_for(&self, key: &Key) -> Result<Option<i64>, Error> {
        let get = command("COUNTER.GET", &self.name_of(key));
        value(&self.router.send(&self.name_of(key), &get, Sending::Blocking).await?)
    }

    /// Reads several counters, which may be in different cluster slots, in one round trip per Redis
    /// node. If some are cold, a second round trip waits for them to load.
    pub async fn mget(&self, keys: &[Key]) -> Result<Vec<Option<i64>>, Error> {
        in_order(keys.len(), self.by_node(keys, |keys| self.read_and_load(keys)).await)
    }

    /// Reads counters as [`mget`](Self::mget) does, but returns `None` for a counter whose Redis
    /// node is down, instead of failing. This suits a web page that must be shown even without its
    /// counts. Use it together with [`Options::call_timeout`](crate::Options::call_timeout).
    pub async fn page(&self, keys: &[Key]) -> Result<Vec<Option<i64>>, Error> {
        let mut parts = self.by_node(keys, |keys| self.read_and_load(keys)).await;
        parts.retain(|(_, values)| !matches!(values, Err(Error::Unavailable(_))));
        in_order(keys.len(), parts)
    }

    /// Groups `keys` by the Redis node that serves them, and runs `call` on all groups
    /// concurrently, so that a node that is down delays no other. Returns each group's positions in
    /// `keys`, with its outcome. If the option `call_timeout` is not set, all keys form one group.
    pub(crate) async fn by_node<T, F: Future<Output = Result<T, Error>>>(
        &self,
        keys: &[Key],
        call: impl Fn(Vec<Key>) -> F,
    ) -> Vec<(Vec<usize>, Result<T, Error>)> {
        if self.limit.is_none() {
            return vec![((0..keys.len()).collect(), call(keys.to_vec()).await)];
        }
        let mut groups: HashMap<_, Vec<usize>> = HashMap::new();
        for (at, key) in keys.iter().enumerate() {
            groups.entry(self.router.address_of(&self.name_of(key))).or_default().push(at);
        }
        let call = &call;
        let calls = groups.into_values().map(|positions| async move {
            let own: Vec<Key> = positions.iter().map(|at| keys[*at].clone()).collect();
            let outcome = self.limited(&self.name_of(&keys[positions[0]]), call(own)).await;
            (positions, outcome)
        });
        join_all(calls.collect::<Vec<_>>()).await
    }

    async fn read_and_load(&self, keys: Vec<Key>) -> Values {
        // The wait for cold counters to load ends after half of `call_timeout`, so that the values
        // that were cached can still be returned in time. The other half is a margin: the call may
        // already have spent time on testing whether a node that was down is back.
        let give_up = self.limit.as_ref().map(|limit| limit.halfway(Instant::now()));
        let mut values = self.read("COUNTER.PEEK", &keys, Sending::Repeatable).await?;
        let cold: Vec<Key> =
            keys.iter().zip(&values).filter(|(_, v)| v.is_none()).map(|(k, _)| k.clone()).collect();
        // If loading the cold counters fails, they stay `None` and the error is ignored, so that
        // the caller still gets the values that were cached.
        let load = self.read("COUNTER.MGET", &cold, Sending::Blocking);
        let loaded = match give_up {
            Some(give_up) => timeout_at(give_up, load).await.ok(),
            None => Some(load.await),
        };
        if let Some(Ok(loaded)) = loaded {
            let misses = values.iter_mut().filter(|value| value.is_none());
            misses.zip(loaded).for_each(|(miss, value)| *miss = value);
        }
        Ok(values)
    }

    /// Reads counters as [`mget`](Self::mget) does, but never waits for a load. For a cold counter
    /// it returns `None`, and Redis asks the syncer to load that counter.
    pub async fn peek(&self, keys: &[Key]) -> Result<Vec<Option<i64>>, Error> {
        let peek = |keys: Vec<Key>| async move {
            self.read("COUNTER.PEEK", &keys, Sending::Repeatable).await
        };
        in_order(keys.len(), self.by_node(keys, peek).await)
    }

    async fn read(&self, name: &str, keys: &[Key], sending: Sending) -> Values {
        let mut values = Vec::with_capacity(keys.len());
        for reply in self.send_keys(name, keys, sending).await? {
            for element in reply.as_sequence().unwrap_or_default() {
                values.push(value(element)?);
            }
        }
        if values.len() != keys.len() {
            let problem = format!("{} values for {} keys", values.len(), keys.len());
            return Err(Error::UnexpectedReply(problem));
        }
        Ok(values)
    }

    pub(crate) async fn send_keys(
        &self,
        name: &str,
        keys: &[Key],
        sending: Sending,
    ) -> Result<Vec<Value>, Error> {
        // In a cluster each key gets its own command. While a slot is migrating to another node,
        // Redis refuses a command with several keys of that slot if one of them is absent.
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
}

/// Merges the values from several nodes into one list, in the order of the caller's keys.
fn in_order(count: usize, parts: Vec<(Vec<usize>, Values)>) -> Values {
    let mut all = vec![None; count];
    for (positions, values) in parts {
        positions.into_iter().zip(values?).for_each(|(at, value)| all[at] = value);
    }
    Ok(all)
}
