//! Colours derived from the configured accent, so that any accent leaves text readable.

type Colour = [u8; 3];

const DEFAULT_ACCENT: Colour = [0x1f, 0x4f, 0xc4];
const WHITE: Colour = [0xff; 3];
const BLACK: Colour = [0; 3];
/// In each scheme of tokens.css, the background on which text stands out least.
const LIGHT_GROUND: Colour = [0xee, 0xf1, 0xf5];
const DARK_GROUND: Colour = [0x22, 0x29, 0x35];
/// WCAG's level AA for ordinary text.
const READABLE: f64 = 4.5;

/// The custom properties that tokens.css leaves to the config. `accent` is `#rrggbb`.
pub fn variables(accent: Option<&str>) -> String {
    let accent = accent.and_then(parse).unwrap_or(DEFAULT_ACCENT);
    let [accent, label, on_light, on_dark] =
        [accent, label_on(accent), readable_on(LIGHT_GROUND, accent), readable_on(DARK_GROUND, accent)]
            .map(hex::encode);
    format!(
        ":root, :host {{ --accent: #{accent}; --on-accent: #{label}; \
         --link-on-light: #{on_light}; --link-on-dark: #{on_dark}; }}\n"
    )
}

fn parse(colour: &str) -> Option<Colour> {
    hex::decode(colour.strip_prefix('#')?).ok()?.try_into().ok()
}

fn label_on(ground: Colour) -> Colour {
    if contrast(WHITE, ground) >= READABLE { WHITE } else { BLACK }
}

/// `colour`, moved towards black or white only as far as it takes.
fn readable_on(ground: Colour, colour: Colour) -> Colour {
    let extreme = label_on(ground);
    let mix = |share: f64| {
        std::array::from_fn(|i| (f64::from(colour[i]) * (1.0 - share) + f64::from(extreme[i]) * share).round() as u8)
    };
    (0..20)
        .map(|step| mix(f64::from(step) / 20.0))
        .find(|&mixed| contrast(mixed, ground) >= READABLE)
        .unwrap_or(extreme)
}

fn contrast(one: Colour, other: Colour) -> f64 {
    let (one, other) = (luminance(one) + 0.05, luminance(other) + 0.05);
    one.max(other) / one.min(other)
}

fn luminance(colour: Colour) -> f64 {
    let [red, green, blue] = colour.map(|channel| match f64::from(channel) / 255.0 {
        dim @ ..=0.04045 => dim / 12.92,
        bright => ((bright + 0.055) / 1.055).powf(2.4),
    });
    0.2126 * red + 0.7152 * green + 0.0722 * blue
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn contrast_matches_known_ratios() {
        assert!((contrast(WHITE, BLACK) - 21.0).abs() < 0.01);
        assert!((contrast(WHITE, [0x76; 3]) - 4.54).abs() < 0.01);
    }

    proptest::proptest! {
        #[test]
        fn any_accent_leaves_text_readable(accent: Colour) {
            assert!(contrast(label_on(accent), accent) >= READABLE);
            for ground in [LIGHT_GROUND, DARK_GROUND] {
                assert!(contrast(readable_on(ground, accent), ground) >= READABLE);
            }
        }
    }
}
