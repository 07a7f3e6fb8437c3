//! A TCP proxy that breaks a connection at a chosen request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex};

use super::{either, free_port, until};

/// The bytes of a COMMIT on the wire. In MySQL's protocol the byte 3 starts a statement.
pub const COMMIT: &str = "\x03COMMIT";

/// What a [`Proxy`] does to a request that matches its pattern.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The proxy closes the connection in place of forwarding the request.
    Cut,
    /// The proxy forwards the request, and closes the connection in place of forwarding the reply.
    LoseReply,
    /// The proxy keeps the request back until [`Proxy::resume`].
    Stall,
    /// The proxy only counts the request.
    Watch,
}

/// The state that a proxy shares with the threads of its connections.
#[derive(Default)]
struct Shared {
    /// The pattern to look for, the fault to apply then, and how many more times to apply it.
    rule: Option<(&'static str, Fault, usize)>,
    hits: usize,
    target: u16,
    /// The patterns to overwrite in every request, each with its replacement.
    rewrites: Vec<(&'static str, String)>,
    /// The id of the cluster node whose connections are closed: see [`Proxy::ban`].
    banned: Option<String>,
    stalling: bool,
    refusing: bool,
    closed: bool,
    streams: Vec<TcpStream>,
}

/// A TCP proxy on loopback, with which a test breaks, stalls or rewrites the requests to one
/// server.
pub struct Proxy {
    pub port: u16,
    shared: Arc<(Mutex<Shared>, Condvar)>,
}

impl Proxy {
    pub fn to(target: u16) -> Self {
        let proxy = Self { port: free_port(), shared: Arc::default() };
        proxy.point_at(target);
        let (listener, shared) =
            (TcpListener::bind(("127.0.0.1", proxy.port)).unwrap(), Arc::clone(&proxy.shared));
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut state = shared.0.lock().unwrap();
                if state.closed {
                    return;
                }
                if let (false, Ok(server)) =
                    (state.refusing, TcpStream::connect(("127.0.0.1", state.target)))
                {
                    state
                        .streams
                        .extend([&client, &server].map(|stream| stream.try_clone().unwrap()));
                    relay(client, server, Arc::clone(&shared));
                }
            }
        });
        proxy
    }

    /// Returns the URL of a Redis that is behind this proxy.
    pub fn redis_url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    fn change(&self, change: impl FnOnce(&mut Shared)) {
        change(&mut self.shared.0.lock().unwrap());
        self.shared.1.notify_all();
    }

    /// Leads new connections to another port, and leaves the others as they are, as DNS does.
    pub fn point_at(&self, target: u16) {
        self.change(|state| state.target = target);
    }

    /// Overwrites `pattern` in every request. `text` is padded with spaces to the same length.
    pub fn rewrite(&self, pattern: &'static str, text: &str) {
        self.change(|state| state.rewrites.push((pattern, format!("{text:0$}", pattern.len()))));
    }

    /// Applies the fault to the next `times` requests that contain `pattern`.
    pub fn arm(&self, pattern: &'static str, fault: Fault, times: usize) {
        let pattern = either(pattern, pattern.replace('`', "\"").replace('\x03', "; ").leak());
        self.change(|state| {
            (state.rule, state.hits, state.stalling) =
                (Some((pattern, fault, times)), 0, fault == Fault::Stall)
        });
    }

    /// Closes every connection from the cluster node with this id. The proxy must be before another
    /// node's bus.
    pub fn ban(&self, sender: &str) {
        self.change(|state| state.banned = Some(sender.to_owned()));
    }

    /// Returns how many requests have matched since [`Self::arm`].
    pub fn hits(&self) -> usize {
        self.shared.0.lock().unwrap().hits
    }

    /// Waits until a request has matched.
    #[track_caller]
    pub fn await_hit(&self) {
        until(|| self.hits() > 0);
    }

    /// Ends the fault, and forwards the requests that were stalled.
    pub fn resume(&self) {
        self.change(|state| (state.rule, state.stalling) = (None, false));
    }

    /// Closes every connection, so that a stalled request is never delivered.
    pub fn cut(&self) {
        self.change(|state| {
            state.streams.drain(..).for_each(|stream| _ = stream.shutdown(Shutdown::Both))
        });
        self.resume();
    }

    /// Closes every connection. While `refusing` is true, the proxy closes every new one too.
    pub fn refuse(&self, refusing: bool) {
        self.change(|state| state.refusing = refusing);
        self.cut();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.change(|state| state.closed = true);
        self.cut();
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Copies bytes until either side closes or `pass` returns false, and then closes both sides.
fn pump(
    from: &TcpStream,
    to: &TcpStream,
    mut pass: impl FnMut(&mut [u8]) -> bool + Send + 'static,
) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let _ = to.set_nodelay(true);
    std::thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            if !pass(&mut buffer[..len]) || to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}

fn find(request: &[u8], pattern: &str) -> Option<usize> {
    request.windows(pattern.len()).position(|window| window == pattern.as_bytes())
}

/// Forwards one connection in both directions, and applies the proxy's faults to it.
fn relay(client: TcpStream, server: TcpStream, shared: Arc<(Mutex<Shared>, Condvar)>) {
    let lose_reply = Arc::new(AtomicBool::new(false));
    let lost = Arc::clone(&lose_reply);
    pump(&server, &client, move |_| !lost.load(Ordering::SeqCst));
    pump(&client, &server, move |request| {
        let mut state = shared.0.lock().unwrap();
        // A message on the bus names its sender in the bytes 40 to 80.
        if state.banned.as_ref().is_some_and(|id| request.get(40..80) == Some(id.as_bytes())) {
            return false;
        }
        for (pattern, text) in &state.rewrites {
            if let Some(at) = find(request, pattern) {
                request[at..at + text.len()].copy_from_slice(text.as_bytes());
            }
        }
        let Some((pattern, fault, times @ 1..)) = state.rule else { return true };
        if find(request, pattern).is_none() {
            return true;
        }
        (state.rule, state.hits) = (Some((pattern, fault, times - 1)), state.hits + 1);
        lose_reply.store(fault == Fault::LoseReply, Ordering::SeqCst);
        drop(shared.1.wait_while(state, |state| fault == Fault::Stall && state.stalling));
        fault != Fault::Cut
    });
}
