//! This module makes random arguments for the module's commands. The test harness compiles this
//! file too, so that the parser's tests and those against Redis try the same words.

use fastrand::Rng;

/// Returns up to five arguments that commands know, a few of them damaged. `lease` is the token of
/// an open lease, so that some commands get past the check of that token.
pub fn nearly_right_arguments(random: &mut Rng, lease: &[u8]) -> Vec<Vec<u8>> {
    let known = "{a:1}:b {a:2}:b {a}:deadlines 0 1 -1 2 7 9223372036854775807 -9223372036854775808 ID MIN MAX MODEL a \
                 IFEQ BIND FIRST LOST MOVED DATABASE ADDRESS COLUMNS DIRTY 00000000000000a1 p:{a:1}:b p:{a} \
                 NONE TAKE ROWS ALL FROM {a:1}:c \
                 COUNT LEASE BLOCK UPTO BY WHY STUCK DELAY KEYS MISSING UNKNOWN 00000000000000000000000000000001";
    let known: Vec<&[u8]> = known.split_whitespace().map(str::as_bytes).chain([lease]).collect();
    let likely_first = [known[0], known[0], known[1], known[2], lease];
    let mut words = Vec::new();
    for at in 0..random.usize(..6) {
        let choices = if at < 2 && random.bool() { &likely_first[..] } else { &known[..] };
        let mut word = random.choice(choices).unwrap().to_vec();
        if random.u8(..12) == 0 {
            mutate(random, &mut word);
        }
        words.push(word);
    }
    words
}

/// Truncates the bytes, or replaces, removes or inserts one.
pub fn mutate(random: &mut Rng, bytes: &mut Vec<u8>) {
    let byte =
        if random.bool() { random.u8(..) } else { *random.choice(b"{}:_09-\0\xff\x80").unwrap() };
    let at = random.usize(..=bytes.len());
    match random.u8(..4) {
        0 => bytes.truncate(at),
        1 if at < bytes.len() => bytes[at] = byte,
        2 if at < bytes.len() => _ = bytes.remove(at),
        _ => bytes.insert(at, byte),
    }
}
