//! Counters in decimal, floating-point and text columns.
//!
//! Runs on: MySQL, PostgreSQL.

use counter_tests::harness::*;

fn scaled(scale: u32) -> String {
    format!("{T}scale = {{ n = {scale} }}\n")
}

fn table(kind: &str, values: &[&str]) -> Site {
    let rows: Vec<String> =
        values.iter().zip(1..).map(|(value, id)| format!("({id}, {value})")).collect();
    Site::with_schema(&format!(
        "CREATE TABLE t (id INT PRIMARY KEY, n {kind}); INSERT INTO t VALUES {}",
        rows.join(", ")
    ))
}

fn reads(site: &Site, rows: u64) -> String {
    let read = |id: u64| {
        site.redis.on("INVALIDATE", &id.to_string(), "");
        site.redis.on("GET", &id.to_string(), "")
    };
    (1..=rows).map(read).collect::<Vec<_>>().join("; ")
}

#[test]
fn a_decimal_stock_is_bounded_and_set_in_units() {
    let site = table("DECIMAL(12, 4)", &["5.5", "99999999.9998", "NULL"]);
    let _syncer = site.serve(&scaled(4));
    assert_eq!(reads(&site, 3), "55000; 999999999998; 0");
    assert_eq!(site.redis.on("DECR", "1", "12500 MIN 0"), "42500");
    assert_has(site.redis.on("DECR", "1", "42501 MIN 0"), "BOUND");
    assert_eq!(site.redis.on("SET", "3", "-1"), "0");
    site.add("2", 2);
    site.redis.await_clean();
    assert_eq!(site.column(), "4.2500; 99999999.9998; -0.0001");
    assert_eq!(site.db.rejects(), "2 n out_of_range 2");
}

#[test]
fn a_column_without_its_scale_or_with_too_fine_a_one_is_refused_with_the_line() {
    for (kind, config, refusal) in [
        (
            "DECIMAL(12, 4)",
            T.into(),
            "add scale = { n = 4 } to the model, to count it in units of 0.0001",
        ),
        ("DECIMAL(12, 0)", T.into(), "add scale = { n = 0 }"),
        ("DOUBLE", T.into(), "add scale = { n = 6 }"),
        ("TEXT", T.into(), "add scale = { n = 0 }"),
        (
            "DECIMAL(12, 4)",
            scaled(5),
            "cannot hold a scale of 5: widen it, or set scale = { n = 4 }",
        ),
        ("INT", scaled(2), "needs no `scale`"),
        ("DATE", scaled(2), "not an integer or another number"),
        ("DOUBLE", scaled(19), "from 0 to 18"),
        ("DOUBLE", format!("{T}scale = {{ m = 1 }}"), "not among this model's `columns`"),
    ] {
        assert_has(table(kind, &["NULL"]).config(&config).cli("run").exits(2), refusal);
    }
}

#[test]
fn finer_digits_are_kept_and_rounded_down_for_reads() {
    let site = table("DECIMAL(5, 3)", &["1.239", "-1.231", "-99.999", "99.985"]);
    let _syncer = site.serve(&format!("{}on_out_of_range = 'clamp'", scaled(2)));
    assert_eq!(reads(&site, 4), "123; -124; -10000; 9998");
    (1..=4).for_each(|id| site.add(&id.to_string(), 200));
    site.redis.await_clean();
    assert_eq!(site.column(), "3.239; 0.769; -97.999; 99.995");
    site.config(&scaled(2)).cli("verify").exits(0);
    assert_eq!(reads(&site, 4), "323; 76; -9800; 9999");
}

#[test]
fn a_million_units_over_many_flushes_add_up_exactly_in_a_double() {
    let site = table("DOUBLE", &["0", "123456789.000001", "0.7999999999999999", "1e9"]);
    let _syncer = site.serve(&format!("interval = '1ms'\n{}", scaled(6)));
    assert_eq!(reads(&site, 4), "0; 123456789000001; 800000; nil");
    let mut redis = site.redis.connect();
    for round in 0..200 {
        let amount = 5_000 + [-7, 7][round % 2];
        redis.run_all((1..=3).map(|id| format!("COUNTER.INCR {{t:{id}}}:n {amount}")));
        site.redis.await_clean();
    }
    assert_eq!(reads(&site, 3), "1000000; 123456790000001; 1800000");
    assert_eq!(site.db.run("SELECT n FROM t WHERE id < 3 ORDER BY id"), "1; 123456790.000001");
    site.add("4", 1);
    eventually("4 n out_of_range 1", || site.db.rejects());
}

#[test]
fn a_single_precision_column_is_exact_or_refuses() {
    let site = table(either("FLOAT", "REAL"), &["0", "83885.07", "-0.125"]);
    let _syncer = site.serve(&format!("interval = '1ms'\n{}", scaled(2)));
    for _ in 0..101 {
        ["1", "2", "3"].iter().for_each(|id| site.add(id, 1));
        site.redis.await_clean();
    }
    assert_eq!(
        (reads(&site, 3), site.db.rejects()),
        ("101; 8388607; 89".into(), "2 n out_of_range 1".into())
    );
}

#[test]
fn a_text_column_counts_only_what_is_a_plain_number() {
    let texts =
        ["'41'", "''", "NULL", "'-0.50'", "'007'", "'41abc'", "'1e3'", "' 4'", "'99999'", "'abc'"];
    for (scale, columns, values) in [
        (0, "42; 1; 1; 0.5; 8", "42; 1; 1; 0; 8"),
        (2, "41.01; 0.01; 0.01; -0.49; 7.01", "4101; 1; 1; -49; 701"),
    ] {
        let site = table("VARCHAR(5)", &texts);
        (1..=9).for_each(|id| site.add(&id.to_string(), 1));
        let _syncer = site.serve(&scaled(scale));
        site.redis.await_clean();
        assert_eq!(site.column(), format!("{columns}; 41abc; 1e3;  4; 99999; abc"));
        assert_eq!(reads(&site, 6), format!("{values}; nil"));
        assert_eq!(site.db.rejects(), "6 n refused 1; 7 n refused 1; 8 n refused 1; 9 n refused 1");
    }
}

#[test]
fn columns_of_every_kind_change_together_and_leave_the_others_alone() {
    let site = Site::with_schema(
        "CREATE TABLE t (id INT PRIMARY KEY, n INT, d DECIMAL(9, 2), f DOUBLE, s VARCHAR(9));
         INSERT INTO t VALUES (1, 1, 1.5, 0.1, 'abc'), (2, NULL, NULL, NULL, '5'), (3, 0, 0, 0.30000000000000004, NULL)",
    );
    for (key, amount) in
        [("1}:f", 2), ("1}:d", 1), ("2}:s", 3), ("3}:n", 4), ("3}:s", -4), ("4}:f", 1)]
    {
        site.redis.incr(&format!("{{t:{key}"), amount);
    }
    site.config("[models.t]\ncolumns = ['n', 'd', 'f', 's']\nscale = { d = 2, f = 1, s = 0 }\non_missing_row = 'insert'").drain();
    assert_eq!(
        site.db.run("SELECT * FROM t ORDER BY id"),
        "1 1 1.51 0.3 abc; 2 NULL NULL NULL 8; 3 4 0.00 0.30000000000000004 -4; 4 0 0.00 0.1 0"
    );
}

#[test]
fn a_recount_compares_in_the_columns_own_terms() {
    for (kind, source) in
        [("DECIMAL(9, 2)", "DECIMAL(9, 2)"), ("DOUBLE", "DOUBLE"), ("VARCHAR(9)", "DOUBLE")]
    {
        let site = table(kind, &["'0.8'", "'0.79'"]);
        site.db.run(&format!(
            "CREATE TABLE calls (t_id INT, cost {source}, KEY (t_id)); INSERT INTO calls VALUES (1, 0.1), (1, 0.7), (2, 0.1), (2, 0.7)"
        ));
        let config = site.config(&format!(
            "{}[models.t.recount.n]\ntable = 'calls'\nby = 't_id'\nsum = 'cost'",
            scaled(2)
        ));
        let report = config.cli("recount --repair --grace 0s --json").json();
        assert_eq!(
            report["drift"],
            serde_json::json!([{ "key": "{t:2}:n", "counter": 79, "source": 80 }]),
            "{kind}"
        );
        config.cli("recount --grace 0s").exits(0);
    }
}
