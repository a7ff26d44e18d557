//! The loader as its callers see it: bytes and arguments in, values or messages out.

mod files;
mod messages;
mod printing;
mod values;

use super::Config;
use super::error::ConfigError;

fn load(content: impl AsRef<[u8]>, sets: &[&str]) -> Result<Config, ConfigError> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    let sets: Vec<String> = sets.iter().map(|set| (*set).to_owned()).collect();
    Config::load(Some(file.path()), &sets, &Default::default())
}

/// The error, less the file's name.
fn refusal(content: impl AsRef<[u8]>, sets: &[&str]) -> String {
    let error = load(content, sets).unwrap_err();
    let text = error.to_string();
    assert_eq!(error.is_usage(), text.starts_with("--set"));
    match error {
        ConfigError::InSet { .. } => text,
        ConfigError::InFile { file, .. } | ConfigError::Unreadable { file, .. } => {
            text[file.len() + 1..].trim_start().to_owned()
        }
    }
}

fn first_line(content: impl AsRef<[u8]>) -> String {
    refusal(content, &[]).lines().next().unwrap().to_owned()
}

fn names(config: &Config) -> Vec<&str> {
    assert_eq!(config.ports.len(), config.bridge.ports.len());
    config.ports.iter().map(|port| port.name.as_str()).collect()
}

fn statics(count: usize) -> String {
    let entry = |n| {
        format!(
            "[[static]]\naddress = '02{n:010x}'\nport = 'p{}'\n",
            n % 1024
        )
    };
    (0..count).map(entry).collect()
}

fn ports(count: usize) -> String {
    (0..count)
        .map(|n| format!("[[port]]\nname = 'p{n}'\n"))
        .collect()
}
