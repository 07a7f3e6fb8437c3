//! This module implements `DRAIN TAKE ROWS`, which hands a syncer all dirty counters of a table
//! row, or none of them.
//!
//! Changes that one MULTI or script has made to a row must never be in different leases (batches
//! that are reserved for a syncer). Three rules see to that:
//!
//! 1. The oldest counter is taken together with its *siblings*, the other dirty counters of its
//!    row.
//! 2. A row waits while a sibling is in another lease, because that sibling cannot be taken.
//! 3. The deltas of a row that are still growing are either all sealed (made final) for the lease,
//!    or all left out of it.

use fnv::FnvHashSet;

use super::grant::{SPARE_WORK, extra_work_of};
use crate::compat;
use crate::state::counter::entry::{Entry, Flush, Seal};
use crate::state::formats::record::MAX_DELTAS;
use crate::state::{Handle, LeaseKind, LeaseRequest, Ms, Permits, State};

/// The maximum number of counters that are treated as one row. No table has more columns, so a row
/// with more counters is junk, and is handed to syncers in parts.
const WIDEST_ROW: usize = 4_096;
/// How many counters one DRAIN command may examine without handing them to the syncer, in addition
/// to the number in its COUNT argument.
const SPARE_LOOKS: usize = 4_096;
/// The longest time for which a row is withheld from flushes while a syncer is flushing or loading
/// one of its counters. No syncer may reserve a counter for longer. So in practice the wait ends
/// when that flush or load does.
const WAIT_MS: Ms = 3_600_000;
/// A limit on the deltas that a counter gets from the flushes of its row. Flushing a row can make
/// the newest delta of each of its counters final, so that the next increment starts another. That
/// is not done to a counter that has this many deltas. Otherwise a counter that keeps failing while
/// the rest of its row is flushed would reach `MAX_DELTAS`. The number applies to a row of two
/// counters, and a wider row allows more.
const MANY_DELTAS: usize = 16;

/// What one DRAIN command has decided to do with the counters that have waited longest for a flush.
#[derive(Default)]
struct Plan {
    /// The counters to hand to the syncer. Counters of the same row are next to each other.
    leased: Vec<Handle>,
    /// The counters whose newest delta must be sealed (made final), so that it is part of this
    /// flush. Without that, a counter that has an older delta to retry would hand out only the
    /// older delta.
    sealed: Vec<Handle>,
    /// The counters that the syncer may not touch, or whose slot is being imported.
    refused: Vec<Handle>,
    /// The rows that must wait. Each pair is a counter of the row that is being flushed or loaded,
    /// and the row's dirty counters that are ready for a flush.
    waiting: Vec<(Handle, Vec<Handle>)>,
}

/// Returns whether a syncer is flushing or loading the counter.
fn is_busy(entry: &Entry) -> bool {
    matches!(entry.flush, Flush::Leased { .. }) || entry.load().is_some()
}

impl State {
    /// Returns the dirty counters of the rows that have waited longest. Deltas that must be flushed
    /// together are sealed (made final). Counters that the syncer cannot have now are taken out of
    /// the queue for a while, so that they delay no others.
    pub(super) fn take_rows(
        &mut self,
        request: &LeaseRequest,
        permits: &mut impl Permits,
        now: Ms,
    ) -> Vec<Handle> {
        let plan = self.plan_rows(request, permits);
        self.set_aside(plan.refused, LeaseKind::Flush, permits, now);
        for (sibling, ready) in plan.waiting {
            if let Some(park) = self.park(&ready, WAIT_MS, now) {
                self.leases.wait_for(sibling, park);
            }
        }
        for handle in plan.sealed {
            self.table[handle].last_delta = Seal::Sealed;
        }
        plan.leased
    }

    fn plan_rows(&self, request: &LeaseRequest, permits: &mut impl Permits) -> Plan {
        let (mut plan, mut decided, mut row) = (Plan::default(), FnvHashSet::default(), Vec::new());
        let (mut looks, mut extra_work) = (0, 0);
        for place in self.queued(request, permits) {
            let (oldest, key) = (place.handle(), &self.table[place.handle()].key);
            let first_key = plan.leased.first().map_or(key, |first| &self.table[*first].key);
            if plan.leased.len() >= request.count
                || place.order() > request.up_to
                || extra_work >= SPARE_WORK
                || looks - plan.leased.len() >= request.count + SPARE_LOOKS
                || !compat::may_share_lease(request, first_key, key)
            {
                break;
            }
            let is_alone = self.table.is_alone(oldest);
            if !is_alone && decided.contains(&oldest) {
                continue;
            }
            looks += 1;
            if !permits.key(key) || self.imports.covers(key) {
                plan.refused.push(oldest);
                continue;
            }
            row.clear();
            row.push(oldest);
            if !is_alone {
                decided.insert(oldest);
                for sibling in self.table.row(oldest).take(WIDEST_ROW).skip(1) {
                    looks += 1;
                    let entry = &self.table[sibling];
                    // A row with more than `WIDEST_ROW` counters is examined in several parts, and
                    // each part must wait if it includes a counter that is being flushed or loaded.
                    // Such a counter is never added to `decided`, because later parts would then
                    // skip it.
                    if !entry.deltas.is_empty()
                        && permits.key(&entry.key)
                        && (is_busy(entry) || decided.insert(sibling))
                    {
                        row.push(sibling);
                    }
                }
                if let Some(busy) = row.iter().rfind(|handle| is_busy(&self.table[**handle])) {
                    let is_ready = |at: &Handle| self.table[*at].listing().ready().is_some();
                    plan.waiting.push((*busy, row.iter().copied().filter(is_ready).collect()));
                    continue;
                }
                plan.sealed.extend(self.sealed_for_siblings(&row));
            }
            extra_work += row.iter().map(|at| extra_work_of(&self.table[*at])).sum::<usize>();
            plan.leased.extend_from_slice(&row);
        }
        plan
    }

    /// Returns the counters of a row whose newest delta must be sealed (made final), so that this
    /// flush includes it.
    ///
    /// If every counter already has a sealed delta, the flush is a retry, and nothing more is
    /// sealed. Otherwise some counter hands out its newest delta. That delta may have one half of a
    /// MULTI's change to the row, with the other half in the newest delta of another counter. So
    /// the newest deltas of the whole row are sealed, except on counters that have too many deltas.
    fn sealed_for_siblings(&self, row: &[Handle]) -> impl Iterator<Item = Handle> {
        let is_retry = row.iter().all(|handle| {
            let entry = &self.table[*handle];
            !self.models[entry.model].sealed_deltas(entry).is_empty()
        });
        // The limit on a counter's deltas rises by one for each further counter of the row. During
        // a database outage, each column that becomes dirty makes the row's other counters start
        // one new delta. With a fixed limit, an outage alone could thus bring a wide row to that
        // limit, and split one change to the row over two flushes.
        let most = (MANY_DELTAS + row.len().saturating_sub(2)).min(MAX_DELTAS / 2);
        row.iter().copied().filter(move |at| !is_retry && self.table[*at].deltas.len() < most)
    }
}
