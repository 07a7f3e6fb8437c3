//! This module keeps the bindings, which say what database a model belongs to and which of its
//! columns syncers have declared.
//!
//! The module only stores a binding and refuses leases to other databases. Syncers judge the rest.

use std::collections::BTreeMap;

use crate::state::formats::key::{column_of, shown};
use crate::state::formats::record::NodeOp;
use crate::state::{Bind, Binding, Cap, DeltaId, Error, Ms, Result, State, quoted};

/// How many witnesses a binding keeps. The last one alone would not do, because workers acknowledge
/// in a different order than they commit.
const WITNESSES: usize = 8;

/// The binding of each model, by the model's name.
pub(crate) type Bindings = BTreeMap<Box<[u8]>, Binding>;

/// The database that a syncer flushes to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Database {
    pub identity: u64,
    pub address: String,
}

/// The arguments of `COUNTER.DRAIN BIND`.
pub struct BindRequest<'a> {
    pub model: &'a [u8],
    pub how: Bind,
    pub database: Database,
    pub columns: Vec<&'a str>,
    /// An id that the syncer has just put in the ledger, to serve as a witness until a flush comes.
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

    /// Refuses a syncer whose database is not the one that the model is bound to. A caller that
    /// names no database passes.
    pub(crate) fn fence(&self, model: &[u8], database: Option<&Database>) -> Result {
        match (database, self.bindings.get(model)) {
            (Some(_), None) => Err(Error::Unbound),
            (Some(database), Some(binding)) if binding.database != database.identity => {
                Err(Error::Foreign(quoted(binding.address.as_bytes())))
            }
            _ => Ok(()),
        }
    }

    /// Creates, changes or removes the binding of a model, and announces the result to the replicas.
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
            // All leases end, because their syncers were using a database that is no longer the
            // true one.
            self.lapse_leases(Ms::MAX, usize::MAX);
        }
        if how == Bind::Moved {
            // The new binding may declare fewer columns, and `counter.strict` checks the column
            // only when an increment starts a new delta. Sealing makes every next increment start
            // one.
            self.models.seal();
        }
        self.announce(NodeOp::Bind(model.into(), binding), now)
    }

    /// Removes the binding of a model, if it has one. Other models are not affected.
    fn unbind(&mut self, model: &[u8], database: &Database, now: Ms) -> Result {
        if !self.bindings.contains_key(model) {
            return Ok(());
        }
        self.fence(model, Some(database))?;
        if let Some(id) = self.models.find(model) {
            // `counter.strict` must now refuse this model, but is checked only when an increment
            // starts a new delta. Sealing makes every next increment start one.
            self.models[id].seal();
            // The model's leases are ended, because their ACK or FILL would bring values from
            // the database that the model is now leaving.
            let table = &self.table;
            self.leases.end_those_with(|at| table.get(at).is_some_and(|entry| entry.model == id));
        }
        self.announce(NodeOp::Unbind(model.into()), now)
    }

    /// Adds a delta that the model's database has just committed to the binding's witnesses.
    pub(crate) fn witness(&mut self, model: &[u8], to: &Database, id: DeltaId, now: Ms) -> Result {
        let ours = self.bindings.get(model).filter(|known| known.database == to.identity);
        let Some(mut binding) = ours.cloned() else { return Ok(()) };
        add_witness(&mut binding, id, to, now);
        self.announce(NodeOp::Bind(model.into(), binding), now)
    }

    /// Refuses a counter whose column no syncer has declared, if `counter.strict` is on.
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
        // `counter.strict` is checked only when an increment starts a new delta. Sealing makes
        // every counter's next increment start one.
        self.models.seal();
    }
}
