//! The module's real state, with a map in place of Redis's keys.

use std::collections::{BTreeMap, BTreeSet};

use counter::state::{Cached, Cell, Ms, Role, Settings, State, Store, encode};

/// The time at which every input starts, in 2033.
const START: Ms = 2_000_000_000_000;

/// One primary.
pub struct Node {
    pub state: State,
    pub keys: BTreeMap<Vec<u8>, Key>,
    pub now: Ms,
}

/// A key, which may be absent, and the records that were replicated for it.
#[derive(Default)]
pub struct Key {
    pub cached: Option<Cached>,
    published: Vec<Vec<u8>>,
}

impl Store for Key {
    fn cached(&self) -> Option<Cached> {
        self.cached
    }

    fn put(&mut self, cached: Cached) {
        self.cached = Some(cached);
    }

    fn expire_at(&mut self, time: Option<Ms>) {
        assert!(self.cached.is_some() && time.is_none_or(|time| time >= 0));
    }

    fn publish(&mut self, record: &[u8]) {
        self.published.push(record.to_vec());
    }

    fn note_lapse(&mut self) {}
}

impl Node {
    /// Its caps are low enough for a short input to reach them.
    pub fn new() -> Self {
        let settings = Settings {
            max_dirty: 4,
            max_loads: 4,
            max_models: 3,
            max_batch: 5,
            max_tokens: 6,
            max_counter_tokens: 4,
            max_holds: 3,
            ..Settings::default()
        };
        Self { state: State::new(settings, 1, START), keys: BTreeMap::new(), now: START }
    }

    pub fn open(&mut self, name: &[u8]) -> (&mut State, &mut Key) {
        (&mut self.state, self.keys.entry(name.to_vec()).or_default())
    }

    /// Lets time pass, and does what the module's cron does.
    pub fn wait(&mut self, ms: Ms) {
        self.now += ms;
        let now = self.now;
        self.state.tick(now);
        while let Some((name, _)) = self.state.next_lapsed(now) {
            let (state, key) = self.open(&name);
            state.lapse_holds(&name, key, now).expect("a hold that is due lapses");
        }
    }

    /// Each delta that is pending, without its time, which loading may bring forward.
    fn owed(state: &State, now: Ms) -> BTreeSet<(Vec<u8>, String, i64)> {
        let mut owed = BTreeSet::new();
        for backlog in state.backlog(None) {
            state.stuck(backlog.model, 10, now);
            for (name, _) in state.dirty_keys(backlog.model, 0, usize::MAX) {
                let deltas = state.describe(name, None, now).deltas.iter();
                owed.extend(deltas.map(|d| (name.to_vec(), d.id.to_string(), d.amount)));
            }
        }
        owed
    }

    /// Whatever the node has saved or replicated, another node must be able to load.
    pub fn check_all_can_be_loaded(mut self) {
        let now = self.now;
        let (mut restarted, mut replica) = (Self::new(), Self::new());
        self.state.snapshot(now, |name, record| {
            restarted.state.replay_snapshot(name, record, now).expect("a snapshot loads");
        });
        assert_eq!(Self::owed(&restarted.state, now), Self::owed(&self.state, now));
        let tokens = |state: &mut State| state.info(now).into_iter().find(|f| f.0 == "tokens");
        assert_eq!(tokens(&mut restarted.state), Some(tokens(&mut self.state).expect("a field")));
        assert_eq!(restarted.state.bindings(), self.state.bindings());
        restarted.state.change_role(Role::Primary, now).expect("a loaded node takes its role");

        for record in self.state.take_announcements() {
            replica.state.replay_node(&record, now).expect("a replica takes a node record");
        }
        for (name, key) in &mut self.keys {
            let mut records = std::mem::take(&mut key.published);
            if let Some(cached) = key.cached {
                self.state.describe(name, Some(cached), now).view.value();
                let saved = encode(&[self.state.key_op(name, cached)]);
                Cell::decode(b"", &saved).expect("a saved key loads");
                records.push(self.state.export(name, cached, now));
            }
            for record in records {
                let (state, key) = replica.open(name);
                state.replay(name, key, &record, now).expect("a replica takes a record");
            }
        }
    }
}
