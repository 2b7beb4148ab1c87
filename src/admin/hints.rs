//! What the operator probably meant by a value that matches nothing.

/// The known value most like `typed`, however unlike that is.
pub(super) fn nearest<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>) -> Option<S> {
    let scored = known.into_iter().map(|value| (likeness(typed, value.as_ref()), value));
    scored.max_by(|(a, _), (b, _)| a.total_cmp(b)).map(|(_, value)| value)
}

/// "; did you mean …?", or nothing if no known value could have been mistyped as `typed`.
pub(super) fn slip_for<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>) -> String {
    let typed = typed.trim().to_lowercase();
    let is_close = |value: &S| {
        let value = value.as_ref().to_lowercase();
        // Addresses at one domain share most of their letters, so the part before the @ sets the margin.
        let own = typed.split('@').next().unwrap_or_default().chars().count();
        strsim::osa_distance(&typed, &value) <= 1 + own / 5 || (own >= 3 && value.starts_with(&typed))
    };
    let found = nearest(&typed, known.into_iter().filter(is_close));
    found.map(|value| format!("; did you mean `{}`?", value.as_ref())).unwrap_or_default()
}

/// As [`slip_for`], but where there is no likely slip, it lists what is known.
pub(super) fn slip_or_all(typed: &str, known: &[&str]) -> String {
    match slip_for(typed, known) {
        hint if hint.is_empty() && !known.is_empty() => format!("; use one of: {}", known.join(", ")),
        hint => hint,
    }
}

/// As [`slip_for`], but where there is no likely slip, it names the `command` that lists them.
pub(super) fn slip_or_see<S: AsRef<str>>(typed: &str, known: impl IntoIterator<Item = S>, command: &str) -> String {
    match slip_for(typed, known) {
        hint if hint.is_empty() => format!("; see `dalp-gateway {command}`"),
        hint => hint,
    }
}

fn likeness(typed: &str, value: &str) -> f64 {
    strsim::normalized_damerau_levenshtein(&typed.to_lowercase(), &value.to_lowercase())
}
