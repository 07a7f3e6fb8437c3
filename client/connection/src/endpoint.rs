//! This module parses a Redis URL into the servers to contact first, and the settings for logging
//! in to them.

use std::collections::HashMap;
use std::fmt;

use redis::io::tcp::TcpSettings;
use redis::{
    ConnectionAddr, IntoConnectionInfo, ProtocolVersion, RedisConnectionInfo, RedisResult,
};

use crate::{Error, Url, is_among};

const ONLY_DATABASE_0: &str =
    "counters live in database 0: to keep environments apart, give each a key prefix";
const PARAMETERS: [&str; 5] =
    ["ssl-ca", "ssl-cert", "ssl-key", "sentinel-username", "sentinel-password"];
/// The names of URL parameters that other Redis clients and their connection pools use. A URL may
/// contain these parameters, but they are ignored. None of them affects security.
const IGNORED: &str = "\
    protocol encoding charset decoderesponses timeout readtimeout writetimeout readwritetimeout \
    dialtimeout connecttimeout sockettimeout socketconnecttimeout socketkeepalive keepalive \
    healthcheckinterval retryontimeout maxretries maxconnections poolsize persistent clientname family";

/// The host and port of a server.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    /// Parses a `host:port` address that a cluster node has sent. `by` is that node's own address.
    /// If the host in `text` is empty or `?`, the sending node's host is used instead.
    pub(crate) fn announced(text: &str, by: &Self) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        let host = if host.is_empty() || host == "?" { &by.host } else { host };
        Some(Self { host: host.to_owned(), port: port.parse().ok().filter(|port| *port != 0)? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// The credentials and TLS settings for connecting to any node. This type has no `Debug`, because
/// it contains secrets.
#[derive(Clone)]
pub struct Login {
    username: Option<String>,
    password: Option<String>,
    tls: Option<Tls>,
}

/// The contents of the PEM files that a URL names for TLS: the certificate authority to trust, and
/// the client's certificate with its private key.
#[derive(Clone)]
#[cfg_attr(not(feature = "tls"), allow(dead_code))]
struct Tls {
    ca: Option<Vec<u8>>,
    identity: Option<(Vec<u8>, Vec<u8>)>,
}

/// A parsed Redis URL: the servers to contact first, and how to log in to them.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) seeds: Vec<Address>,
    pub(crate) login: Login,
    /// For a Sentinel URL, the name under which the sentinels know the primary, and the login for
    /// the sentinels. With such a URL, `seeds` has the addresses of the sentinels.
    pub(crate) sentinel: Option<(String, Login)>,
    /// Whether to try CONFIG GET before CLUSTER SLOTS. Either command reveals whether a cluster's
    /// nodes should be reached by hostname, but the user's ACL rules may allow only one. This field
    /// is true if they are more likely to allow CONFIG GET.
    pub(crate) reads_config: bool,
}

impl Endpoint {
    pub fn parse(url: &str) -> Result<Self, Error> {
        let invalid = |reason: &str| Error::InvalidUrl(reason.to_owned());
        let url = Url::parse(url).map_err(invalid)?;
        let (secure, sentinel) = match url.scheme.replacen("valkey", "redis", 1).as_str() {
            "redis" => (false, false),
            "rediss" => (true, false),
            "redis+sentinel" => (false, true),
            "rediss+sentinel" => (true, true),
            _ => {
                return Err(invalid(
                    "the scheme must be redis, rediss, redis+sentinel or rediss+sentinel, or the same with valkey",
                ));
            }
        };
        let mut parameters: HashMap<String, String> = url.parameters.into_iter().collect();
        parameters.retain(|name, _| !is_among(name, IGNORED));
        if ["db", "database"].iter().filter_map(|name| parameters.remove(*name)).any(|db| db != "0")
        {
            return Err(invalid(ONLY_DATABASE_0));
        }
        if parameters.keys().any(|name| !PARAMETERS.contains(&name.as_str())) {
            return Err(invalid(&format!("the only parameters are {}", PARAMETERS.join(", "))));
        }
        if !secure && parameters.keys().any(|name| name.starts_with("ssl-")) {
            return Err(invalid("ssl-* parameters need the scheme rediss"));
        }
        let file = |name: &str| {
            let read = |path| {
                std::fs::read(path).map_err(|e| invalid(&format!("cannot read {name} {path}: {e}")))
            };
            parameters.get(name).map(read).transpose()
        };
        let tls = match (secure, file("ssl-cert")?, file("ssl-key")?) {
            (false, ..) => None,
            _ if cfg!(not(feature = "tls")) => {
                return Err(invalid("rediss needs the crate feature `tls`"));
            }
            (_, Some(_), None) | (_, None, Some(_)) => {
                return Err(invalid("ssl-cert and ssl-key go together"));
            }
            (_, cert, key) => Some(Tls { ca: file("ssl-ca")?, identity: cert.zip(key) }),
        };
        let sentinel = match (sentinel, url.path.as_str()) {
            (true, "") => {
                return Err(invalid(
                    "a Sentinel URL ends in /name, the name of the primary, with %40 for an @ in it",
                ));
            }
            (true, name) => {
                let username = parameters.remove("sentinel-username");
                let password = parameters.remove("sentinel-password");
                Some((name.to_owned(), Login { username, password, tls: tls.clone() }))
            }
            (false, "" | "0") => None,
            (false, _) => return Err(invalid(ONLY_DATABASE_0)),
        };
        let default_port = if sentinel.is_some() { 26_379 } else { 6_379 };
        let address = |(host, port): (String, Option<u16>)| Address {
            host,
            port: port.unwrap_or(default_port),
        };
        Ok(Self {
            seeds: url.hosts.into_iter().map(address).collect(),
            login: Login { username: url.username, password: url.password, tls },
            sentinel,
            reads_config: false,
        })
    }

    /// Returns this endpoint, set to try CONFIG GET before CLUSTER SLOTS. Either command reveals
    /// whether a cluster's nodes should be reached by hostname. The syncer uses this order because
    /// its ACL rules are more likely to allow CONFIG GET.
    #[must_use]
    pub fn reading_config(self) -> Self {
        Self { reads_config: true, ..self }
    }

    /// Makes TLS connections trust the PEM certificates that `roots` returns, unless the URL names
    /// a certificate authority of its own. Does nothing if the URL does not ask for TLS.
    pub fn trust_by_default(&mut self, roots: impl Fn() -> Vec<u8>) {
        let logins =
            std::iter::once(&mut self.login).chain(self.sentinel.as_mut().map(|(_, login)| login));
        for tls in logins.filter_map(|login| login.tls.as_mut()) {
            tls.ca.get_or_insert_with(&roots);
        }
    }
}

impl Login {
    pub(crate) fn is_secure(&self) -> bool {
        self.tls.is_some()
    }

    pub(crate) fn client(&self, address: &Address) -> RedisResult<redis::Client> {
        // The connection uses the RESP3 protocol, because only then does the `redis` crate report
        // that an idle connection was closed.
        let mut settings = RedisConnectionInfo::default().set_protocol(ProtocolVersion::RESP3);
        if let Some(username) = &self.username {
            settings = settings.set_username(username).set_password("");
        }
        if let Some(password) = &self.password {
            settings = settings.set_password(password);
        }
        let (host, port) = (address.host.clone(), address.port);
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let info = address
            .into_connection_info()?
            .set_redis_settings(settings.set_skip_set_lib_name())
            .set_tcp_settings(TcpSettings::default().set_nodelay(true));

        #[cfg(feature = "tls")]
        if let Some(Tls { ca, identity }) = self.tls.clone() {
            // The result is ignored. Installing a crypto provider for TLS fails only if the
            // application has already installed one, and the application's provider is then used.
            #[allow(deprecated, reason = "ring is the provider that builds without CMake")]
            let _ = rustls::crypto::ring::default_provider().install_default();
            let client_tls = identity.map(|(client_cert, client_key)| redis::ClientTlsConfig {
                client_cert,
                client_key,
            });
            let certificates = redis::TlsCertificates { client_tls, root_cert: ca };
            return redis::Client::build_with_tls(info, certificates);
        }
        redis::Client::open(info)
    }
}
