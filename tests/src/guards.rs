pub struct Guard {
    pub name: &'static str,
    pub edits: &'static [(&'static str, &'static str, &'static str)],
    pub tests: &'static str,
}
pub const GUARDS: &[Guard] = &[];
