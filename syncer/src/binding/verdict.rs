//! This module decides whether a model is bound to the database that a syncer is connected to. It
//! does no IO.

use counter_protocol::Binding;

use crate::ledger::Ledger;

/// The database that a syncer is connected to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    /// The database's random identity, or `None` until a syncer has given it one.
    pub identity: Option<u64>,
    /// Where the database is, in the form that the function `address` writes.
    pub address: String,
}

/// Returns a database's address, such as `db:3306/site (on db-2:3306)`: first the address from the
/// URL, then what the server calls itself.
pub fn address(dialled: &str, server: &str) -> String {
    format!("{dialled} (on {server})")
}

fn dialled(address: &str) -> &str {
    address.rsplit_once(" (on ").map_or(address, |(dialled, _)| dialled)
}

/// Which database a model is bound to, compared with this syncer's database.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verdict {
    /// No node has a binding for the model.
    Free,
    Ours,
    /// The model is bound to this database, which has gone back in time and lacks flushes.
    Rewound,
    /// The model is bound to another database, at this address.
    Foreign(String),
    /// This syncer's database is a copy that has fallen behind the original at this address.
    Behind(String),
}

impl Verdict {
    /// Returns the address of the model's database, if that is not this syncer's.
    pub fn other_database(&self) -> Option<&str> {
        if let Self::Foreign(address) | Self::Behind(address) = self { Some(address) } else { None }
    }
}

/// Returns the identity (a database's random number) that the bindings record for the database at
/// `address`. If that database has no identity now, it was made anew or restored from a backup
/// taken before it got one, and so it takes the recorded identity back.
pub fn former_identity<'a>(
    address: &str,
    bindings: impl IntoIterator<Item = &'a Binding>,
) -> Option<u64> {
    bindings.into_iter().find(|binding| binding.address == address).map(|binding| binding.database)
}

/// Decides whether a model is bound to the database `here`, given its `bindings` on all nodes. The
/// `ledger` must cover the witnesses of those bindings, and must have been read after them.
pub fn judge(here: &Location, ledger: &Ledger, bindings: &[Binding]) -> Verdict {
    let identity = here.identity.or_else(|| former_identity(&here.address, bindings));
    if let Some(other) = bindings.iter().find(|binding| Some(binding.database) != identity) {
        return Verdict::Foreign(other.address.clone());
    }
    let witnessed = || bindings.iter().filter(|binding| !binding.witnesses.is_empty());
    let has_all = witnessed().flat_map(|binding| &binding.witnesses).all(|id| ledger.contains(*id));
    match witnessed().max_by_key(|binding| binding.flushed_at) {
        _ if bindings.is_empty() => Verdict::Free,
        Some(last) if !has_all && dialled(&last.address) == dialled(&here.address) => {
            Verdict::Rewound
        }
        Some(last) if !has_all => Verdict::Behind(last.address.clone()),
        _ => Verdict::Ours,
    }
}
