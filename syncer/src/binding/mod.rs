//! This module makes sure that a model belongs to this syncer's database before any job, such as a
//! flush or a load, works on that model.
//!
//! Every database has an *identity*, a random number that is stored in its ledger. For each model,
//! a Redis node keeps a *binding*: a record of the database that the model belongs to. The binding
//! has the identity of the first database that served the model, and the database address of the
//! last flush. It also has a few *witnesses*, which are the ids of recently flushed deltas.
//!
//! A copy of a database has the same identity as the original. But once the original gets another
//! flush, the copy's ledger lacks the newest witnesses, and so the two can be told apart.
//!
//! A [`Survey`] collects these facts. The [`verdict`] module decides from them which database a
//! model belongs to. Then [`review()`] accepts or refuses the model.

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

/// What this syncer knows about one model's binding, which is Redis's record of the database that
/// the model belongs to. The main fact is whether that database is this syncer's.
pub struct BindingState(Mutex<Known>);

/// The fields of a [`BindingState`], which tracks whether a model belongs to this syncer's
/// database.
struct Known {
    standing: Standing,
    /// Whether the model's cached values in Redis must still be invalidated. That is needed after
    /// the database has lost flushes, as after a restore from a backup, because the cached values
    /// may still include those flushes.
    must_forget_values: bool,
    /// Whether the syncer has written rows whose deadlines had passed, since it last checked the
    /// model's binding. Such writes add nothing to the ledger, so a copy of the database that lacks
    /// them would look like the original. The next check must therefore add a witness to the
    /// ledger: a new id, which older copies lack.
    wants_witness: bool,
    /// The last witness that this process made up. A witness is a delta id in the ledger that older
    /// copies of the database lack, which lets a syncer recognize such a copy.
    last_witness: DeltaId,
}

/// Whether this syncer may work on a model.
#[derive(Clone, PartialEq)]
enum Standing {
    /// It is not known which database the model belongs to. The syncer must check that before it
    /// works on the model.
    Unjudged,
    /// The last check found that the model belongs to another database.
    Refused,
    /// The model belongs to this syncer's database, which the field identifies.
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

    /// Returns the model's database if that is known to be this syncer's database, or else `None`.
    fn database(&self) -> Option<Location> {
        if let Standing::Ours(database) = self.standing() { Some(database) } else { None }
    }

    /// Fails if the session is connected to a database that the model does not belong to.
    pub async fn confirm(&self, session: &mut Session) -> Result<()> {
        match self.standing() {
            Standing::Ours(Location { identity: Some(identity), .. }) => {
                identity::confirm(session, identity).await.inspect_err(|error| self.doubt(error))
            }
            Standing::Refused => Err(Error::Displaced),
            Standing::Ours(_) | Standing::Unjudged => Ok(()),
        }
    }

    /// Forgets that the model belongs to this syncer's database, if `error` suggests that this is
    /// no longer true. The syncer then checks the model's database again before it uses the model.
    pub fn doubt(&self, error: &Error) {
        let mut known = self.0.lock();
        if error.casts_doubt() && known.standing != Standing::Refused {
            known.standing = Standing::Unjudged;
        }
    }

    /// Asks the next check of the model's database to add a witness (a new, made-up delta id) to
    /// the ledger. Call this after a write that added nothing to the ledger. A copy of the database
    /// from before the write then lacks the witness, and so can be recognized.
    pub fn want_witness(&self) {
        self.0.lock().wants_witness = true;
    }

    fn take_wish_for_witness(&self) -> bool {
        std::mem::take(&mut self.0.lock().wants_witness)
    }

    /// Adds a made-up delta id to the ledger, and returns it. The id serves as a witness: every
    /// earlier copy of the database lacks it, and so can be told from the original.
    async fn make_witness(&self, session: &mut Session, model: &str) -> Result<DeltaId> {
        self.0.lock().last_witness.sequence += 1;
        let id = self.0.lock().last_witness;
        session.transaction(async |session| ledger::extend(session, model, &[id]).await).await?;
        Ok(id)
    }
}

/// Returns whether Redis records that `model` belongs to another application's database. This is
/// meant for a model that is not in this syncer's config.
pub fn is_anothers(syncer: &Syncer, backlog: &Backlog, model: &str) -> bool {
    let ours = syncer.models.iter().find_map(|model| model.binding.database()?.identity);
    backlog.bindings.get(model).is_some_and(|binding| Some(binding.database) != ours)
}
