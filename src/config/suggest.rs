//! Finding the known name that is nearest to a misspelt one.

pub(super) fn nearest<'a>(word: &str, names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    names
        .filter_map(|name| Some((distance(word, name)?, name)))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// The edit distance, ignoring case and separators, if `name` is near enough to suggest for `word`.
pub(super) fn distance(word: &str, name: &str) -> Option<usize> {
    const LONGEST_COMPARED: usize = 128;
    const SHORTEST_STEM: usize = 3;
    if word.len() > LONGEST_COMPARED {
        return None;
    }
    let plain = |text: &str| text.to_lowercase().replace(['-', '_', ' '], "");
    let (word, name) = (plain(word), plain(name));
    let edits = strsim::osa_distance(&word, &name);
    let shorter = word.len().min(name.len());
    // `queue` for `queue_size`, `ageing_time` for `ageing`, `load` for `max_load`.
    let is_part = shorter >= SHORTEST_STEM
        && (name.starts_with(&word) || name.ends_with(&word) || word.starts_with(&name));
    (edits <= (shorter / 3).max(1) || is_part).then_some(edits)
}
