//! Keys and ids. The input is a line with a letter for the type of each id column, and then a key.

use counter::state;
use counter_client::{Id, Key};
use counter_protocol::key::is_prefix;
use counter_syncer::parsers::{IdColumn, IdType, Keyed};

use crate::{Seed, first_line, seeds_of};

fn id_type(letter: u8) -> IdType {
    let text = |max_chars, is_padded: bool| IdType::Text {
        max_chars,
        strips_spaces: is_padded,
        holds_nul: !is_padded,
    };
    match letter {
        b'i' => IdType::Integer(i64::MIN.into()..=i64::MAX.into()),
        b'u' => IdType::Integer(0..=255),
        b'f' => IdType::Boolean,
        b'c' => text(4, true),
        b'b' => IdType::Binary(2..=6),
        b'p' | b's' => IdType::PackedUuid { swapped: letter == b's' },
        b'n' => IdType::NativeUuid,
        b'd' => IdType::Date,
        b'0'..=b'6' => IdType::DateTime { digits: usize::from(letter - b'0'), is_instant: true },
        b'e' => IdType::Enum(["red", "Red", "a,b"].map(String::from).to_vec()),
        _ => text(1_024, false),
    }
}

/// The module and the client must take the same keys, and find the same model in them.
fn key(name: &[u8]) -> Option<Key> {
    let (prefix, rest) = name.split_at(name.iter().position(|byte| *byte == b'{').unwrap_or(0));
    let has_prefix = is_prefix(prefix);
    let (key, model) = (Key::parse(rest), state::model_of(name));
    assert_eq!(has_prefix && key.is_ok(), model.is_ok());
    let (key, model) = (key.ok()?, model.ok()?);
    assert_eq!(key.as_bytes(), rest);
    assert!(key.to_string().bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()));
    assert!(model.ends_with(key.model().as_bytes()));
    assert_eq!(state::model_named(&state::shown(model)), Some(model));
    Some(key)
}

/// A value has one spelling, and the spelling that a refusal suggests is not refused for its form.
fn part(id_type: &IdType, text: &[u8]) {
    match id_type.parse(text) {
        Ok(part) => assert_eq!(id_type.spell(&part), text),
        Err(misfit) => {
            let again = misfit.meant.and_then(|meant| id_type.parse(&meant).err());
            assert!(again.is_none_or(|again| again.problem != misfit.problem));
        }
    }
    // The server may send any bytes too.
    id_type.read(text).inspect(|part| _ = id_type.spell(part));
}

pub fn check(input: &[u8]) -> bool {
    let (letters, name) = first_line(input);
    let Some(key) = key(name) else { return false };
    let column = |letter: &u8| IdColumn {
        name: "c".into(),
        id_type: id_type(*letter),
        sql_type: String::new(),
        is_partition_key: false,
        comparison: Default::default(),
        is_in_session_zone: false,
    };
    let columns: Vec<IdColumn> = letters.iter().take(6).map(column).collect();
    columns.iter().for_each(|column| part(&column.id_type, key.id()));
    let order = (0..columns.len()).collect();
    let table = Keyed { name: "t".into(), index: "i".into(), columns, order, fixed: Vec::new() };
    let Ok(id) = table.parse(key.id()) else { return false };
    assert_eq!(table.spell(&id), key.id());

    // The client joins the parts of an id as the syncer does.
    if let ([a, b], [first, second]) = (table.columns.as_slice(), id.as_slice()) {
        let parts = (a.id_type.spell(first), b.id_type.spell(second));
        assert_eq!(Id::from(parts), Id::from(key.id()));
    }
    true
}

pub fn seeds() -> Vec<Seed> {
    seeds_of(
        &[
            "i\n{posts:-9223372036854775808}:likes",
            "td\nstaging:{hits:/a\\,b\\\\,2026-12-20}:count",
            "s\n{t:0b5e7c1a-3f42-4d6e-9a80-12c4e6f8a0b2}:n",
            "n\n{t:0b5e7c1a-3f42-4d6e-9a80-12c4e6f8a0b2}:n",
            "3\n{t:2026-12-20 13:00:00.25}:n",
            "efcb\n{t:a\\,b,1,\u{e9}t\u{e9},{:}:n",
        ],
        &[
            "u\n{t:256}:n",
            "i\n{t:+007}:n",
            "0\n{t:2026-12-20T13:00:60.5Z}:n",
            "d\n{t:+002026-12-20[u-ca=iso8601]}:n",
            "p\n{t:0B5E7C1A3F424D6E9A8012C4E6F8A0B2}:n",
            "tt\n{t:a\\b,c}:n",
            "t\n}{t:1}:n",
        ],
    )
}
