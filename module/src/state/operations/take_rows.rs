//! This module implements `DRAIN TAKE ROWS`, which leases all dirty counters of a row or none.
//!
//! Changes that one MULTI or script has made to a row must never be in different leases. Three
//! rules see to that:
//!
//! 1. The oldest counter brings its *siblings*, the other dirty counters of its row.
//! 2. A row waits while a sibling is in another lease, because that sibling cannot be brought.
//! 3. The open deltas of a row are sealed together, or are left open together.

use fnv::FnvHashSet;

use super::grant::{SPARE_WORK, extra_work_of};
use crate::compat;
use crate::state::counter::entry::{Entry, Flush, Seal};
use crate::state::formats::record::MAX_DELTAS;
use crate::state::{Handle, LeaseKind, LeaseRequest, Ms, Permits, State};

/// The maximum number of counters that are treated as one row. No table has more columns, so a row
/// with more counters is junk, and is leased in parts.
const WIDEST_ROW: usize = 4_096;
/// How many entries beyond its COUNT one DRAIN may look at without leasing them.
const SPARE_LOOKS: usize = 4_096;
/// The longest time for which a row is kept from DRAIN while one of its counters is in another
/// lease. No lease lasts longer, so the wait always ends when that counter leaves its lease.
const WAIT_MS: Ms = 3_600_000;
/// Flushing a row can force one of its counters to start a new delta. A counter with this many
/// deltas is exempt (in a row of two; a wider row allows more). Otherwise a counter that keeps
/// failing while the rest of its row is flushed would reach `MAX_DELTAS`.
const MANY_DELTAS: usize = 16;

/// What one DRAIN has decided for the counters at the front of its queues.
#[derive(Default)]
struct Plan {
    /// The counters to lease. Those of one row are adjacent.
    leased: Vec<Handle>,
    /// The counters whose newest delta must be sealed (stop growing) and join the lease. A lease
    /// would leave that delta out if the counter has an older one to retry.
    sealed: Vec<Handle>,
    /// The counters that the syncer may not touch, or whose slot is being imported.
    refused: Vec<Handle>,
    /// For each row that must wait: a counter of that row that is being flushed or loaded, and the
    /// row's dirty counters that are in no lease.
    waiting: Vec<(Handle, Vec<Handle>)>,
}

/// Returns whether a syncer is flushing or loading the counter.
fn is_busy(entry: &Entry) -> bool {
    matches!(entry.flush, Flush::Leased { .. }) || entry.load().is_some()
}

impl State {
    /// Returns the dirty counters of the rows that have waited longest, and seals the deltas that
    /// must be flushed together. Counters that cannot be leased now are kept from DRAIN for a
    /// while, so that they delay no others.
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
                    // A row wider than `WIDEST_ROW` is looked at in several parts. A counter that
                    // is being flushed or loaded is never added to `decided`, so that every part
                    // that includes it sees it, and waits.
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

    /// Returns the counters of a row whose open deltas must be sealed because a sibling's will be.
    ///
    /// If every counter has a sealed delta, the lease is a retry, and all open deltas stay open.
    /// Otherwise a counter hands out its open delta, which may have one half of a change. The other
    /// half is then in a sibling's open delta.
    fn sealed_for_siblings(&self, row: &[Handle]) -> impl Iterator<Item = Handle> {
        let is_retry = row.iter().all(|handle| {
            let entry = &self.table[*handle];
            !self.models[entry.model].sealed_deltas(entry).is_empty()
        });
        // During a database outage, each column that becomes dirty makes the row's other counters
        // start one new delta. So the limit rises by one for each further counter of the row, and
        // an outage alone does not spread a wide row's change over two leases.
        let most = (MANY_DELTAS + row.len().saturating_sub(2)).min(MAX_DELTAS / 2);
        row.iter().copied().filter(move |at| !is_retry && self.table[*at].deltas.len() < most)
    }
}
