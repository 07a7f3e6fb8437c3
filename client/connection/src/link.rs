//! This module defines `Link`, a single connection to Redis. A link never reconnects, and never
//! sends a command twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Cmd, ErrorKind, FromRedisValue, Pipeline, PushInfo, PushKind,
    RedisError, RedisResult, Value,
};

use crate::endpoint::Login;
use crate::{Address, Error};

/// The number of commands that can queue on a connection before further senders must wait.
const QUEUE: usize = 1_024;

/// One multiplexed connection to a server. Clones share the connection.
#[derive(Clone)]
pub struct Link {
    connection: MultiplexedConnection,
    closed: Arc<AtomicBool>,
    address: Arc<Address>,
}

/// Turns a Redis error reply into an [`Error`], and passes any other reply through.
pub fn checked(reply: Value) -> Result<Value, Error> {
    match reply {
        Value::ServerError(error) => Err(Error::from_reply(error.code(), error.details())),
        reply => Ok(reply),
    }
}

/// Returns the maximum number of keys per command (the module's setting `counter.max-batch`), as
/// quoted in `error`. Returns `None` unless the error says that a command with `size` keys exceeded
/// that maximum.
pub fn batch_limit(error: &Error, size: usize) -> Option<usize> {
    let Error::Refused { message, .. } = error else { return None };
    let limit = message.split_once("(counter.max-batch is ")?.1.strip_suffix(')')?.parse().ok()?;
    (1..size).contains(&limit).then_some(limit)
}

pub(crate) fn parsed<T: FromRedisValue>(reply: Value) -> Result<T, Error> {
    T::from_redis_value(reply).map_err(|error| Error::UnexpectedReply(error.to_string()))
}

impl Link {
    pub(crate) async fn open(
        login: &Login,
        address: &Address,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let closed = Arc::new(AtomicBool::new(false));
        let flag = Arc::clone(&closed);
        let on_push = move |push: PushInfo| {
            flag.fetch_or(push.kind == PushKind::Disconnection, Ordering::Relaxed);
            Ok::<(), ()>(())
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(timeout))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(QUEUE)
            .set_push_sender(on_push);
        let client = login.client(address).map_err(|error| Error::InvalidUrl(error.to_string()))?;
        match client.get_multiplexed_async_connection_with_config(&config).await {
            Ok(connection) => Ok(Self { connection, closed, address: Arc::new(address.clone()) }),
            Err(error) => Err(login_error(address, &error)),
        }
    }

    /// Returns whether the connection is still open. Callers check this before they send a write.
    /// Once a write has been sent and has failed, they cannot know whether the connection was
    /// already closed, or Redis ran the write and its reply was lost.
    pub fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// Sends a command, and never resends it. An error reply from Redis is returned as an `Ok`
    /// value. The only `Err` is [`Error::OutcomeUnknown`], which means that no reply arrived.
    pub async fn send(&self, command: &Cmd, timeout: Duration) -> Result<Value, Error> {
        self.within(timeout, self.connection.clone().send_packed_command(command)).await
    }

    /// Sends several commands in one round trip. As with [`send`](Self::send), an error reply from
    /// Redis is returned as a value, and `Err` means that the replies did not arrive.
    pub async fn send_all(
        &self,
        commands: &Pipeline,
        timeout: Duration,
    ) -> Result<Vec<Value>, Error> {
        let mut connection = self.connection.clone();
        self.within(timeout, connection.send_packed_commands(commands, 0, commands.len())).await
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        reply: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Error> {
        let reason = match tokio::time::timeout(timeout, reply).await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => error.to_string(),
            Err(_) => format!("no reply in {timeout:?}"),
        };
        self.closed.store(true, Ordering::Relaxed);
        Err(Error::OutcomeUnknown(format!("{}: {reason}", self.address)))
    }
}

fn login_error(address: &Address, error: &RedisError) -> Error {
    let text = error.to_string();
    let refused = |what: &str| Error::Refused {
        code: "NOAUTH".to_owned(),
        message: format!("{address} {what}"),
    };
    if text.contains("NOAUTH") {
        refused("wants a password: write the URL as redis://user:password@host")
    } else if error.kind() == ErrorKind::AuthenticationFailed || text.contains("WRONGPASS") {
        refused("did not accept the user name and password (write a % in them as %25)")
    } else if error.kind() == ErrorKind::Parse || text.contains("Parse error") {
        Error::Unavailable(format!("{address} does not answer like Redis: check the port"))
    } else {
        Error::Unavailable(format!("{address}: {text}"))
    }
}
