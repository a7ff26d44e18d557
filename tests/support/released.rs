//! Comparing what a build offers with the lists in `tests/released`.

use std::collections::BTreeSet;

use serde_json::Value;

use super::in_project;

pub fn read(list: &str) -> String {
    std::fs::read_to_string(in_project("tests/released").join(list)).unwrap()
}

/// What a build offers, one fact a line.
#[derive(Default)]
pub struct Offered(BTreeSet<String>);

impl Offered {
    pub fn add(&mut self, fact: String) {
        self.0.insert(fact);
    }

    /// Adds `SOURCE .path[].to.field TYPE` for every value in the document.
    pub fn add_fields(&mut self, source: &str, document: &Value) {
        self.add_value(&format!("{source} "), document);
    }

    fn add_value(&mut self, path: &str, value: &Value) {
        let kind = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "number",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(items) => {
                for item in items {
                    self.add_value(&format!("{path}[]"), item);
                }
                "list"
            }
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_value(&format!("{path}.{name}"), field);
                }
                "object"
            }
        };
        self.add(format!("{} {kind}", path.trim_end()));
    }

    /// An integer serves as a number, and a field that was null may have any type.
    fn has(&self, fact: &str) -> bool {
        self.0.contains(fact)
            || match fact.rsplit_once(' ') {
                Some((path, "number")) => self.0.contains(&format!("{path} integer")),
                Some((path, "null")) => self.0.iter().any(|own| {
                    own.rsplit_once(' ')
                        .is_some_and(|(own_path, _)| own_path == path)
                }),
                _ => false,
            }
    }

    /// The lines of `released` that this build lacks.
    pub fn missing<'a>(&self, released: &'a str) -> Vec<&'a str> {
        released.lines().filter(|fact| !self.has(fact)).collect()
    }

    /// Checks that nothing in the list is lacking. `GUIRA_TEST_RECORD` then adds what is new.
    #[track_caller]
    pub fn assert_covers(mut self, list: &str) {
        let released = read(list);
        let missing = self.missing(&released).join("\n");
        assert!(missing.is_empty(), "released, but now gone:\n{missing}");
        if std::env::var_os("GUIRA_TEST_RECORD").is_some() {
            self.0.extend(released.lines().map(str::to_owned));
            let lines: String = self.0.into_iter().map(|fact| fact + "\n").collect();
            std::fs::write(in_project("tests/released").join(list), lines).unwrap();
        }
        assert!(!read(list).is_empty(), "{list} is empty");
    }
}
