//! This module guesses, from the names and types of a table's columns, which columns are counters
//! and which form the id. The `init` subcommand writes these guesses into a new config file.

use heck::ToSnakeCase;
use itertools::Itertools;

use crate::config::is_name;
use crate::db::{Column, Kind, Origin, Units};
use crate::table::Described;

/// The words that suggest a counter when they occur in a column's name, with or without a final
/// `s`.
const COUNTED: &str = "count counter cnt num total like dislike view pageview hit click vote upvote \
    downvote download share play visit follower impression stock quantity qty used spend spent \
    usage quota score";
/// The words that suggest a counter only in the plural: `comments` is a counter, but
/// `comment_parent` is not.
const PLURALS: &str = "replies comments edits posts topics reads favorites favourites tokens \
    requests times points credits attempts bytes";
/// The words that make a column a likely counter when `size` follows them in its name, as in
/// `disk_size`. Such a column holds a running total, unlike the fixed size of one file.
const SIZED: &str = "repository repo storage disk";
/// The words that mark a column as a flag or a limit, and so not a counter, wherever they occur in
/// its name.
const NEVER: &str = "is has can allow enable enabled use show hide manage track notify depends \
    out max min low limit threshold increments status";
/// The exceptions to [`NEVER`], the list of words that show that a column is not a counter. These
/// words are allowed in a name that ends in `count`, because there they name the thing that is
/// counted, as in `track_count`.
const COUNTABLE: &str = "use show track status";
/// The words after which `num` is an identifying number, as in `phone_num`, and not a count.
const NUMBERED: &str = "phone mobile tel page serial seq sequence line version room card account";
/// The words that show that a column is not a counter when they end its name. Such a column holds
/// an id, a time or a state.
const NEVER_LAST: &str = "id time at on date timestamp ts by state type mode flag";

fn is_among(words: &str, word: &str) -> bool {
    words.split_whitespace().any(|known| known == word)
}

/// Returns whether the column could be configured as a counter, whatever its name suggests.
pub fn is_possible(column: &Column) -> bool {
    let is_flag = column.full_type.starts_with("tinyint(1)");
    is_name(&column.name)
        && column.kind.is_number()
        && !is_flag
        && Units::of(column, "", column.natural_scale()).is_ok()
}

pub fn is_likely(column: &Column) -> bool {
    let name = column.name.to_snake_case();
    let words = name.split('_').collect_vec();
    let counts = |word: &&str| {
        is_among(COUNTED, word.strip_suffix('s').unwrap_or(word)) || is_among(PLURALS, word)
    };
    let is_count =
        name.ends_with("count") && !["account", "discount"].iter().any(|w| name.ends_with(w));
    // Some names only look like counters, and are ruled out here: `last_visit` is a time,
    // `in_stock` is a flag, and a `total` with decimal places is a price.
    let is_id = |word: &&str| word.starts_with("id") && !word.starts_with("idea");
    let is_never = |word: &&str| is_among(NEVER, word) && !(is_count && is_among(COUNTABLE, word));
    let is_something_else = words.iter().any(is_never)
        || words.windows(2).any(|pair| is_among(NUMBERED, pair[0]) && pair[1] == "num")
        || words.last().is_some_and(|word| is_among(NEVER_LAST, word))
        || !is_count && (words.contains(&"last") || words.iter().any(is_id) || words[0] == "in")
        || column.natural_scale().is_some() && words.iter().all(|w| *w == "total" || !counts(w));
    let is_total_size = words.windows(2).any(|pair| is_among(SIZED, pair[0]) && pair[1] == "size");
    let is_counted = is_count || is_total_size || words.iter().any(counts);
    is_possible(column) && !is_something_else && is_counted
}

fn is_time(column: &Column) -> bool {
    matches!(column.kind, Kind::Date | Kind::LocalTime | Kind::Instant)
        || is_among("date day hour period", &column.name.to_lowercase())
}

/// Returns the unique keys that could serve as the row id in a counter's key, the likeliest first.
///
/// The likeliest is normally the primary key. But in a table of statistics, the primary key may be
/// just a row number, while another unique key says what each row is about. That other key comes
/// first in two cases. In one, it includes a day or a time, and most remaining columns are numbers
/// or times. In the other, it seems to refer to other rows (like `post_id`), and all remaining
/// columns are counters or times.
pub fn ids(table: &Described) -> Vec<Vec<&Column>> {
    let unique = table.indexes.iter().filter(|index| index.is_unique);
    let keys = unique.filter_map(|index| index.columns.iter().map(|c| table.column(c)).collect());
    let is_usable = |key: &Vec<&Column>| key.iter().all(|c| c.id_type.is_some() && !c.is_invisible);
    let mut keys: Vec<Vec<&Column>> = keys.filter(is_usable).collect();
    // A unique index may include a counter column only so that rows can be sorted by the counter.
    // Such an index makes a bad id, so it is dropped unless it is the primary key. If every key
    // includes a counter, none is dropped.
    let has_counter = |key: &Vec<&Column>| key.iter().any(|column| is_likely(column));
    if !keys.iter().all(has_counter) {
        let primary = table.indexes.first().filter(|index| index.is_primary);
        let is_primary = |key: &Vec<&Column>| {
            primary.is_some_and(|index| key.iter().map(|column| &column.name).eq(&index.columns))
        };
        keys.retain(|key| is_primary(key) || !has_counter(key));
    }
    // A surrogate id is a mere row number: a column that is named `id` or is numbered by the
    // server. It may be any column of the first key, because in a partitioned table the primary key
    // has the partitioning column as well as the surrogate id.
    let is_surrogate =
        |c: &&&Column| c.name.eq_ignore_ascii_case("id") || c.origin == Origin::Sequence;
    let Some(surrogate) = keys.first().and_then(|key| key.iter().find(is_surrogate)).copied()
    else {
        return keys;
    };
    let is_natural = |key: &Vec<&Column>| {
        let rest =
            table.columns.iter().filter(|c| *c != surrogate && !key.contains(c)).collect_vec();
        let figures = rest.iter().filter(|c| c.kind.is_number() || is_time(c)).count();
        let refers = key.len() > 1 || key[0].name.to_snake_case().ends_with("_id");
        is_periodic(key) && figures * 2 > rest.len()
            || refers && rest.iter().all(|column| is_likely(column) || is_time(column))
    };
    if let Some(at) = keys.iter().skip(1).position(is_natural) {
        keys.swap(0, at + 1);
    }
    keys
}

/// Returns whether one of the id's columns is a time, such as a day or an hour. A table with such
/// an id needs new rows for each new day or hour.
pub fn is_periodic(id: &[&Column]) -> bool {
    id.iter().any(|column| is_time(column))
}
