//! A Redis server around the real state machine.

use std::collections::BTreeMap;

use counter::state::{
    Cached, Cell, Error, Increment, Ms, NodeOp, Role, Set, Settings, State, Store, encode,
};

pub type Name = Vec<u8>;

/// What goes down the replication stream.
#[derive(Debug, Clone)]
pub enum Effect {
    Apply(Name, Vec<u8>),
    /// An increment by the fast path, with its token.
    Extend(Name, i64, Option<Vec<u8>>),
    Delete(Name),
    Restore(Name, Vec<u8>),
    Node(Vec<u8>),
}

impl Effect {
    pub fn concerns(&self, key: &[u8]) -> bool {
        match self {
            Self::Apply(name, _) | Self::Restore(name, _) => name == key,
            Self::Extend(name, ..) | Self::Delete(name) => name == key,
            Self::Node(_) => false,
        }
    }
}

#[derive(Clone, Default)]
pub struct Snapshot {
    aux: Vec<(Name, Vec<u8>)>,
    keys: Vec<(Name, Vec<u8>)>,
}

pub struct Node {
    pub state: State,
    pub keys: BTreeMap<Name, (Cached, Option<Ms>)>,
    pub stream: Vec<Effect>,
}

pub struct Key<'a> {
    name: &'a [u8],
    keys: &'a mut BTreeMap<Name, (Cached, Option<Ms>)>,
    stream: &'a mut Vec<Effect>,
}

impl Store for Key<'_> {
    fn cached(&self) -> Option<Cached> {
        self.keys.get(self.name).map(|(cached, _)| *cached)
    }

    fn put(&mut self, cached: Cached) {
        self.keys.entry(self.name.to_vec()).or_default().0 = cached;
    }

    fn expire_at(&mut self, time: Option<Ms>) {
        self.keys.get_mut(self.name).unwrap().1 = time;
    }

    fn publish(&mut self, record: &[u8]) {
        self.stream.push(Effect::Apply(self.name.to_vec(), record.to_vec()));
    }

    fn note_lapse(&mut self) {}
}

impl Node {
    pub fn start(snapshot: &Snapshot, seed: u64, now: Ms) -> Self {
        // Nothing ages out, so a value is stale only because it is inherited.
        let settings = Settings {
            refresh_ms: Ms::MAX,
            token_window_ms: 86_400_000,
            in_cluster: true,
            ..Settings::default()
        };
        let mut state = State::new(settings, seed, now);
        snapshot
            .aux
            .iter()
            .for_each(|(name, record)| state.replay_snapshot(name, record, now).unwrap());
        let load = |(name, record): &(Name, Vec<u8>)| {
            (name.clone(), (Cell::decode(b"", record).unwrap().cached(), None))
        };
        Self { state, keys: snapshot.keys.iter().map(load).collect(), stream: Vec::new() }
    }

    pub fn take_role(&mut self, role: Role, now: Ms) {
        self.state.change_role(role, now).unwrap();
        self.publish_announcements();
    }

    pub fn announce(&mut self, op: NodeOp, now: Ms) {
        self.state.announce(op, now).unwrap();
        self.publish_announcements();
    }

    pub fn publish_announcements(&mut self) {
        self.stream.extend(self.state.take_announcements().into_iter().map(Effect::Node));
    }

    pub fn save(&self, now: Ms) -> Snapshot {
        let mut aux = Vec::new();
        self.state.snapshot(now, |name, record| aux.push((name.to_vec(), record.to_vec())));
        let keys = self
            .keys
            .iter()
            .map(|(name, (cached, _))| (name.clone(), encode(&[self.state.key_op(name, *cached)])));
        Snapshot { aux, keys: keys.collect() }
    }

    pub fn open<'a>(&'a mut self, name: &'a [u8]) -> (&'a mut State, Key<'a>) {
        (&mut self.state, Key { name, keys: &mut self.keys, stream: &mut self.stream })
    }

    pub fn cached(&self, name: &[u8]) -> Option<Cached> {
        self.keys.get(name).map(|(cached, _)| *cached)
    }

    /// Returns whether it counted, as opposed to having seen the token.
    pub fn incr(&mut self, name: &[u8], request: &Increment, now: Ms) -> Result<bool, Error> {
        let located = request.token.and_then(|token| self.state.locate_token(name, token));
        let extended = self.cached(name).and_then(|cached| match located {
            Some(token) => self.state.extend_once(name, cached, request, token, now),
            None => self.state.extend(name, cached, request),
        });
        if extended.is_some() {
            let token = request.token.map(Vec::from);
            self.stream.push(Effect::Extend(name.to_vec(), request.delta, token));
            return Ok(true);
        }
        let (state, mut key) = self.open(name);
        Ok(!state.increment(name, &mut key, request, now)?.repeated)
    }

    /// Returns the previous value.
    pub fn set(&mut self, name: &[u8], request: &Set, now: Ms) -> Result<Option<i64>, Error> {
        let (state, mut key) = self.open(name);
        Ok(state.set(name, &mut key, request, now)?.0)
    }

    /// Runs an effect here, and passes it on.
    pub fn execute(&mut self, effect: Effect, now: Ms) {
        match &effect {
            Effect::Apply(name, record) => {
                let (state, mut key) = self.open(name);
                state.replay(name, &mut key, record, now).unwrap();
            }
            Effect::Extend(name, delta, token) => {
                let request =
                    Increment { delta: *delta, token: token.as_deref(), ..Increment::default() };
                self.state.replay_extend(name, &request, || now).unwrap();
            }
            Effect::Node(record) => self.state.replay_node(record, now).unwrap(),
            Effect::Delete(name) => _ = self.keys.remove(name),
            Effect::Restore(name, record) => {
                let mut cell = Cell::decode(name, record).unwrap();
                self.state.arrive(Some(name), &mut cell, now).unwrap();
                self.keys.insert(name.clone(), (cell.cached(), None));
            }
        }
        self.stream.push(effect);
    }

    /// The increments in a counter's pending deltas.
    pub fn pending_bits(&self, name: &[u8], now: Ms) -> u64 {
        self.state
            .describe(name, None, now)
            .deltas
            .iter()
            .fold(0, |bits, delta| bits | delta.amount as u64)
    }
}

/// A primary, and a replica that has a prefix of its stream.
pub struct Shard {
    pub primary: Node,
    pub replica: Node,
    pub replicated: usize,
    pub old_snapshot: Snapshot,
}

impl Shard {
    pub fn around(mut primary: Node, old_snapshot: Snapshot, seed: u64, now: Ms) -> Self {
        primary.stream.clear();
        Self {
            replica: Node::start(&primary.save(now), seed, now),
            primary,
            replicated: 0,
            old_snapshot,
        }
    }

    pub fn replicate(&mut self, effects: usize, now: Ms) {
        for effect in self.primary.stream[self.replicated..].iter().take(effects) {
            self.replica.execute(effect.clone(), now);
            self.replicated += 1;
        }
    }
}
