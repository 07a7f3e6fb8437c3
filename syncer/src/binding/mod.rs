//! This module makes sure that a model is bound to this syncer's database before any job, such as a
//! flush or a load, works on that model.
//!
//! Every database has a random identity in its ledger. Each Redis node keeps a *binding* per model:
//! the identity of the database that first served it, the address of the last flush, and a few
//! *witnesses*, which are deltas that were settled lately. A copy of a database has the same
//! identity, but lacks the witnesses once the original has been flushed to.
//!
//! A [`Survey`] collects these facts, [`verdict`] judges them, and a [`review()`] acts on the
//! verdict.

pub mod identity;
mod review;
mod survey;
pub mod verdict;

pub use review::{
    ReviewLock, bind_if_former, database_of, lost_flushes, review, review_for_ever, take_over,
    unbind,
};
pub use survey::Survey;
pub use verdict::Location;

use counter_protocol::DeltaId;
use parking_lot::Mutex;

use crate::daemon::Syncer;
use crate::db::Session;
use crate::error::{Error, Result};
use crate::ledger;
use crate::redis::Backlog;

/// What this syncer knows about one model's binding, above all whether it is to this database.
pub struct BindingState(Mutex<Known>);

/// The contents of a [`BindingState`].
struct Known {
    standing: Standing,
    /// Whether Redis's cached values of the model must still be invalidated. That is needed after
    /// the database has gone back in time, as after a restore, because they may be newer than it.
    must_forget_values: bool,
    /// Whether a deadline sweep has written rows since the last review. A sweep adds no delta to
    /// the ledger, so the ledger could not tell a copy that lacks those writes from the original.
    /// The next review must therefore add a witness to the ledger.
    wants_witness: bool,
    /// The id of the last witness that this process made without a flush.
    last_witness: DeltaId,
}

/// Whether this syncer may work on a model.
#[derive(Clone, PartialEq)]
enum Standing {
    /// It is not known which database the model is bound to, so a review must check that first.
    Unjudged,
    /// The last review found that the model is bound to another database.
    Refused,
    /// The model is bound to this database.
    Ours(Location),
}

impl BindingState {
    pub fn new() -> Self {
        Self(Mutex::new(Known {
            standing: Standing::Unjudged,
            must_forget_values: false,
            wants_witness: false,
            last_witness: DeltaId { run: fastrand::u64(1..), sequence: 0 },
        }))
    }

    fn standing(&self) -> Standing {
        self.0.lock().standing.clone()
    }

    /// Returns the model's database, while that is known to be this syncer's.
    fn database(&self) -> Option<Location> {
        if let Standing::Ours(database) = self.standing() { Some(database) } else { None }
    }

    /// Fails if the session leads to another database than the one that the model is bound to.
    pub async fn confirm(&self, session: &mut Session) -> Result<()> {
        match self.standing() {
            Standing::Ours(Location { identity: Some(identity), .. }) => {
                identity::confirm(session, identity).await.inspect_err(|error| self.doubt(error))
            }
            Standing::Refused => Err(Error::Displaced),
            Standing::Ours(_) | Standing::Unjudged => Ok(()),
        }
    }

    /// If the error suggests that the model's binding has changed, marks the binding as unknown, so
    /// that a review checks it before the model is used again.
    pub fn doubt(&self, error: &Error) {
        let mut known = self.0.lock();
        if error.casts_doubt() && known.standing != Standing::Refused {
            known.standing = Standing::Unjudged;
        }
    }

    /// Asks the next review to add a witness to the ledger. Call this after a write that left no
    /// delta in the ledger, so that a copy of the database from before the write can be recognized.
    pub fn want_witness(&self) {
        self.0.lock().wants_witness = true;
    }

    fn take_wish_for_witness(&self) -> bool {
        std::mem::take(&mut self.0.lock().wants_witness)
    }

    /// Makes a witness by entering an id that no delta has in the ledger. Every earlier copy of the
    /// database lacks that id.
    async fn make_witness(&self, session: &mut Session, model: &str) -> Result<DeltaId> {
        self.0.lock().last_witness.sequence += 1;
        let id = self.0.lock().last_witness;
        session.transaction(async |session| ledger::extend(session, model, &[id]).await).await?;
        Ok(id)
    }
}

/// Whether a model that is not in the config is bound to another application's database.
pub fn is_anothers(syncer: &Syncer, backlog: &Backlog, model: &str) -> bool {
    let ours = syncer.models.iter().find_map(|model| model.binding.database()?.identity);
    backlog.bindings.get(model).is_some_and(|binding| Some(binding.database) != ours)
}
