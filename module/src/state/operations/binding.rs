//! This module keeps the bindings. A binding says which database a model belongs to, and which of
//! the model's columns syncers have declared as counters.
//!
//! The module only stores the bindings, and refuses to hand a model's counters to a syncer that
//! names another database. The syncers make all other checks, such as whether a database is an
//! outdated copy.

use std::collections::BTreeMap;

use crate::state::formats::key::{column_of, shown};
use crate::state::formats::record::NodeOp;
use crate::state::{Bind, Binding, Cap, DeltaId, Error, Ms, Result, State, quoted};

/// How many witnesses are kept per model. A witness is the id of a recently flushed delta, so a
/// database whose ledger lacks it is an outdated copy. One witness would not be enough: workers
/// acknowledge in a different order than they commit, so the last id may not be the newest.
const WITNESSES: usize = 8;

/// The binding of each model (the note of which database it belongs to), by the model's name.
pub(crate) type Bindings = BTreeMap<Box<[u8]>, Binding>;

/// The database that a syncer flushes to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Database {
    pub identity: u64,
    pub address: String,
}

/// The arguments of `COUNTER.DRAIN BIND`, which tells a node what database a model belongs to.
pub struct BindRequest<'a> {
    pub model: &'a [u8],
    pub how: Bind,
    pub database: Database,
    pub columns: Vec<&'a str>,
    /// A delta id that the syncer has just put in the ledger. A database whose ledger lacks this id
    /// is an outdated copy. The id serves for that check until flushes supply newer ids.
    pub witness: Option<DeltaId>,
}

fn add_witness(binding: &mut Binding, id: DeltaId, database: &Database, now: Ms) {
    binding.witnesses.insert(0, id);
    binding.witnesses.truncate(WITNESSES);
    (binding.address, binding.flushed_at) = (database.address.clone(), now);
}

impl State {
    pub fn bindings(&self) -> &BTreeMap<Box<[u8]>, Binding> {
        &self.bindings
    }

    /// Fails unless the model is bound to (belongs to) the syncer's database. The check is skipped
    /// if `database` is `None`.
    pub(crate) fn fence(&self, model: &[u8], database: Option<&Database>) -> Result {
        match (database, self.bindings.get(model)) {
            (Some(_), None) => Err(Error::Unbound),
            (Some(database), Some(binding)) if binding.database != database.identity => {
                Err(Error::Foreign(quoted(binding.address.as_bytes())))
            }
            _ => Ok(()),
        }
    }

    /// Creates, changes or removes a model's binding (the note of which database it belongs to),
    /// and queues the change for the replicas.
    pub fn bind(&mut self, request: &BindRequest, now: Ms) -> Result {
        let &BindRequest { model, how, ref database, ref columns, witness } = request;
        if how == Bind::None {
            return self.unbind(model, database, now);
        }
        let (known, limit) = (self.bindings.get(model), Cap::Models.limit(&self.settings));
        if known.is_some() && how != Bind::Moved {
            self.fence(model, Some(database))?;
        } else if known.is_none() && self.bindings.len() >= limit {
            let what = "too many models are bound to a database";
            return Err(Error::Limit { what, cap: Cap::Models, limit });
        }
        let fresh = Binding {
            database: database.identity,
            address: database.address.clone(),
            flushed_at: now,
            lost_at: (how == Bind::Lost).then_some(now),
            ..Binding::default()
        };
        let mut binding = match (how, known) {
            (Bind::First, Some(known)) => known.clone(),
            (Bind::Lost, Some(known)) => Binding { columns: known.columns.clone(), ..fresh },
            _ => fresh,
        };
        if let Some(id) = witness {
            add_witness(&mut binding, id, database, now);
        }
        binding.columns.extend(columns.iter().map(|column| column.to_string()));
        let limit = Cap::Columns.limit(&self.settings);
        if binding.columns.len() > limit {
            return Err(Cap::Columns.refusal(limit));
        }
        if known == Some(&binding) {
            return Ok(());
        }
        if how != Bind::First {
            // The model has moved to another database, or its database has lost flushes. Values
            // that syncers have already read may thus be wrong, so the leases of all running
            // flushes and loads are ended.
            self.lapse_leases(Ms::MAX, usize::MAX);
        }
        if how == Bind::Moved {
            // The new binding may declare fewer columns. The setting `counter.strict` refuses
            // undeclared columns, but is checked only when an increment starts a new delta. So all
            // existing deltas are sealed (closed to further increments).
            self.models.seal();
        }
        self.announce(NodeOp::Bind(model.into(), binding), now)
    }

    /// Removes a model's binding, if it has one, so that the model no longer belongs to any
    /// database. Other models are not affected.
    fn unbind(&mut self, model: &[u8], database: &Database, now: Ms) -> Result {
        if !self.bindings.contains_key(model) {
            return Ok(());
        }
        self.fence(model, Some(database))?;
        if let Some(id) = self.models.find(model) {
            // The setting `counter.strict` refuses a model that has no binding, but is checked only
            // when an increment starts a new delta. So the model's existing deltas are sealed
            // (closed to further increments).
            self.models[id].seal();
            // The leases of the model's running flushes and loads are ended. Otherwise their
            // syncers would report column values from the database that the model is leaving.
            let table = &self.table;
            self.leases.end_those_with(|at| table.get(at).is_some_and(|entry| entry.model == id));
        }
        self.announce(NodeOp::Unbind(model.into()), now)
    }

    /// Remembers the id of a delta that the model's database has just committed. Syncers look for
    /// such ids (witnesses) in the ledger, to detect an outdated copy of the database.
    pub(crate) fn witness(&mut self, model: &[u8], to: &Database, id: DeltaId, now: Ms) -> Result {
        let ours = self.bindings.get(model).filter(|known| known.database == to.identity);
        let Some(mut binding) = ours.cloned() else { return Ok(()) };
        add_witness(&mut binding, id, to, now);
        self.announce(NodeOp::Bind(model.into(), binding), now)
    }

    /// Refuses a counter if the setting `counter.strict` is on and no syncer has declared the
    /// counter's column to this node.
    pub(crate) fn require_declared(&self, model: &[u8], key: &[u8]) -> Result {
        if !self.settings.strict {
            return Ok(());
        }
        let column = column_of(key);
        match self.bindings.get(model) {
            Some(binding) if binding.columns.contains(column) => Ok(()),
            Some(_) => Err(Error::Undeclared("column", quoted(column.as_bytes()))),
            None => Err(Error::Undeclared("model", quoted(&shown(model)))),
        }
    }

    pub fn set_strict(&mut self, strict: bool) {
        self.settings.strict = strict;
        // The setting `counter.strict` is checked only when an increment starts a new delta. So all
        // existing deltas are sealed (closed to further increments), which makes the next increment
        // of every counter start a new delta.
        self.models.seal();
    }
}
