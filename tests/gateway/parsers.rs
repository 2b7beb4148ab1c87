//! Seeded property tests of the parsers, with the checks and the word lists of the fuzz targets.

#[path = "../fuzz/checks/mod.rs"]
mod checks;

use std::cell::Cell;

use bytes::Bytes;
use dalp_gateway::model::Amount;
use dalp_gateway::policy::routes::{Destination, Pattern, Protocol, Routes, Served};
use dalp_gateway::policy::wallet_body::scan;
use http::Method;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed, TestRunner};

use self::checks::paths::{ROUTES, matches, routes};
use crate::support::Scale;

const STARTER: &str = include_str!("../../gateway.toml");

#[test]
fn no_backend_reads_a_forwarded_path_as_another_route() {
    let start = select(&["/", "/api/", "/api/tokens/x/", "/api/tokens/x/mints", "/assets/"][..]);
    for_all(4_000, (start, soup(include_str!("../fuzz/words/paths.dict"), 5)), |(start, rest)| {
        checks::paths::check(&[start.as_bytes(), &rest].concat())
    });
}

#[test]
fn a_route_is_not_hidden_behind_a_suffix_or_a_look_alike_but_odd_names_pass() {
    for last in ["mints%3Fa", "mints%23", "mints%253F", "mints;a", "mints.", "mints%20", "m%C4%B0nts", "mint%C5%BF"] {
        assert!(ROUTES.find(&Method::POST, &format!("/api/tokens/x/{last}")).is_err(), "{last}");
    }
    for name in ["R%C3%A9sum%C3%A9%20%231%3B%20final%3F.pdf", "a%2Fb", "100%25", "a;v=1", "%C4%B0zmir%20A.%C5%9E."] {
        assert!(checks::paths::check(format!("/assets/{name}").as_bytes()), "{name}");
    }
}

#[test]
fn an_equivalent_spelling_is_forwarded_as_the_plain_path() {
    let plain = select(&["/api/tokens/7/mints", "/api/Keys", "/api/auth/7", "/assets/7/~"][..]);
    for_all(1_000, (plain, vec(0..5_usize, 20)), |(plain, choices)| {
        let disguise = |(letter, choice): (char, usize)| match (letter, choice) {
            ('/', _) => ["/", "//", "/./", "/x/../", "/x/%2E%2e/"][choice].to_owned(),
            (_, 0) => format!("%{:02x}", u32::from(letter)),
            (_, 1) => letter.to_ascii_uppercase().to_string(),
            _ => letter.to_string(),
        };
        let sent: String = plain.chars().zip(choices).map(disguise).collect();
        let found = ROUTES.find(&Method::POST, &sent).unwrap();
        assert_eq!((&*found.path, found.destination), (plain, ROUTES.find(&Method::POST, plain).unwrap().destination));
        true
    });
}

#[test]
fn patterns_match_cover_and_overlap_as_listing_every_path_shows() {
    let deeper = |paths: &Vec<String>| {
        Some(paths.iter().flat_map(|path| ["a", "B", "c"].map(|segment| format!("{path}/{segment}"))).collect())
    };
    let paths: Vec<String> = std::iter::successors(Some(vec!["/".to_owned()]), deeper).take(5).flatten().collect();
    let pattern = || {
        (vec(select(&["a", "A", "b", "*"][..]), 0..4), select(&["", "/**"][..]))
            .prop_map(|(segments, end)| format!("/{}{end}", segments.join("/")))
    };
    for_all(200, (pattern(), pattern()), |(one, other)| {
        let table = routes(&[&one]);
        assert!(paths.iter().all(|path| table.find(&Method::GET, path).is_ok() == matches(&one, path)));
        let shared: Vec<_> =
            paths.iter().filter(|path| matches(&other, path)).map(|path| matches(&one, path)).collect();
        let (one, other) = (Pattern::parse(&one).unwrap(), Pattern::parse(&other).unwrap());
        assert_eq!((one.covers(&other), one.overlaps(&other)), (!shared.contains(&false), shared.contains(&true)));
        one.overlaps(&other)
    });
}

#[test]
fn the_route_tree_finds_what_trying_each_route_in_turn_finds() {
    let segments = |words: &'static [&str]| vec(select(words), 0..5).prop_map(|it| format!("/{}", it.join("/")));
    let pattern = (segments(&["a", "A", "b", "ab", "Ba", "*", "*"]), select(&["", "/**"][..]));
    let route = (pattern.prop_map(|(start, end)| start + end), prop::option::of(select(&["GET", "POST"][..])));
    let request = (select(&["GET", "HEAD", "POST"][..]), segments(&["a", "B", "aB", "ba", "c"]));
    for_all(500, (vec(route, 0..40), vec(request, 30)), |(listed, requests)| {
        let mut all = routes(&listed.iter().map(|(pattern, _)| &**pattern).collect::<Vec<_>>()).all().to_vec();
        for (route, (_, method)) in all.iter_mut().zip(&listed) {
            route.methods = method.iter().map(|method| method.parse().unwrap()).collect();
        }
        let (table, mut found) = (Routes::new(all.clone(), Served::AccountApi), false);
        for (method, path) in requests {
            let method: Method = method.parse().unwrap();
            let plain = (0..all.len()).find(|&at| matches(&listed[at].0, &path) && all[at].takes(&method));
            assert_eq!(table.find(&method, &path).ok().map(|it| it.destination), plain.map(Destination::Route));
            found |= plain.is_some();
        }
        found
    });
}

#[test]
fn cookies_are_divided_between_the_gateway_and_the_backend() {
    let start = select(&["", "__Host-dalp.session_token=a;"][..]);
    for_all(4_000, (start, soup(include_str!("../fuzz/words/cookies.dict"), 12)), |(start, rest)| {
        checks::cookies::check(&[start.as_bytes(), &rest].concat())
    });
}

#[test]
fn the_body_scanner_agrees_with_serde_json() {
    let damage = prop::option::weighted(0.3, (any::<Index>(), soup(include_str!("../fuzz/words/wallet_body.dict"), 3)));
    let nesting = prop_oneof![9 => Just(0), 1 => 60..66_usize];
    for_all(2_000, (object(json(), NAMES), nesting, damage), |(body, nesting, damage)| {
        let mut body = format!("{}{body}{}", "[".repeat(nesting), "]".repeat(nesting)).into_bytes();
        if let Some((at, words)) = damage {
            let at = at.index(body.len());
            body.splice(at..at, words);
        }
        checks::wallet_body::check(&body)
    });
}

#[test]
fn the_body_scanner_cuts_out_one_member_and_one_comma() {
    let value = || select(VALUES).prop_flat_map(|value| spaced(value.to_owned()));
    for_all(1_000, (vec(value(), 0..4), any::<Index>(), any::<bool>()), |(values, at, enveloped)| {
        let mut members: Vec<_> = values.iter().enumerate().map(|(n, value)| format!("\n\"m,{n}\" :{value}")).collect();
        let body = |members: &[String]| match members.join(",") {
            members if enveloped => format!("{{\"meta\":[], \"json\":{{{members}}}}}"),
            members => format!("{{{members}}}"),
        };
        let expected = body(&members);
        members.insert(at.index(members.len() + 1), format!("\"walletVerification\" : {CLAIM}"));
        let scanned = scan(&Bytes::from(body(&members)), Protocol::Orpc).unwrap();
        assert_eq!(scanned.body, expected);
        scanned.claim.value().unwrap().unwrap().1.expose() == "123456"
    });
}

#[test]
fn no_backend_reads_other_facts_from_a_request_that_passes() {
    let amount = || one_of(&[r#""5""#, "7", "0.1", r#"["100",2]"#, "9007199254740993", r#""1e3""#, "null", "true"]);
    let payee = || one_of(&[r#""0xAb""#, r#""0xaB""#, r#""Bob""#, r#"["0xCd"]"#, "12", "null"]);
    let twins: &[&str] =
        &["memo", "Amount", r"\u0061mount", "TO", "t_o", "token", "toKen", "tranſfers", "__proto__", "json"];
    let extra = || prop::option::weighted(0.3, (one_of(twins), prop_oneof![amount(), payee()]));
    let payment = || {
        (amount(), payee(), extra()).prop_map(|(amount, to, extra)| {
            let extra = extra.map(|(name, value)| format!(r#","{name}":{value}"#)).unwrap_or_default();
            format!(r#"{{"amount":{amount},"to":{to}{extra}}}"#)
        })
    };
    let many = vec(payment(), 1..3).prop_map(|all| format!(r#"{{"transfers":[{}]}}"#, all.join(",")));
    let entry = (0..3_u8, one_of(&[r#","amount""#, r#","memo""#, r#","amount",0"#, r#","transfers",0,"amount""#, ""]));
    let query =
        prop::option::weighted(0.2, one_of(&["page=1", "a=1&%61mount=9", "TO=x", "transfers[0][to]=x", "data=1"]));
    let damage = prop::option::weighted(0.2, (any::<Index>(), soup(include_str!("../fuzz/words/facts.dict"), 3)));
    let inputs = (prop_oneof![3 => payment(), 1 => many], prop::option::of(vec(entry, 0..2)), query, damage);
    for_all(6_000, inputs, |(mut body, meta, query, damage)| {
        if let Some(meta) = meta {
            let entries: Vec<_> = meta.iter().map(|(kind, way)| format!("[{kind}{way}]")).collect();
            body = format!(r#"{{"json":{body},"meta":[{}]}}"#, entries.join(","));
        }
        let mut body = body.into_bytes();
        if let Some((at, words)) = damage {
            let at = at.index(body.len());
            body.splice(at..at, words);
        }
        checks::facts::check(
            &[query.map(|query| format!("?{query}\n")).unwrap_or_default().into_bytes(), body].concat(),
        )
    });
}

#[test]
fn amounts_add_compare_and_print_as_whole_numbers_of_a_small_unit_do() {
    let amount =
        |units: u128| format!("{}.{:09}", units / 1_000_000_000, units % 1_000_000_000).parse::<Amount>().unwrap();
    let units = || (any::<u128>(), 1..128_u32).prop_map(|(bits, shift)| bits >> shift);
    for_all(1_000, (units(), units()), |(one, other)| {
        let mut sum = amount(one);
        sum += &amount(other);
        assert_eq!((&sum, amount(one).cmp(&amount(other))), (&amount(one + other), one.cmp(&other)));
        assert_eq!(amount(one).saturating_sub(&amount(other)), amount(one.saturating_sub(other)));
        assert_eq!(sum.grouped().replace(',', "").parse(), Ok(sum));
        true
    });
}

#[test]
fn a_damaged_config_is_refused_by_line_or_is_still_safe() {
    for_all(600, damaged_config(), |text| checks::config::check(&text));
}

#[test]
fn a_config_means_the_same_however_an_editor_saved_it() {
    for_all(100, damaged_config(), |text| {
        let verdict = |bytes: &[u8]| {
            let config = checks::config::load(bytes).map_err(|problems| problems.to_string())?;
            Ok::<_, String>(format!("{:?} {:?} {}", config.routes, config.upstreams, config.warnings))
        };
        let windows = format!("\u{feff}{}", String::from_utf8_lossy(&text).replace('\n', "\r\n"));
        let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<_>>();
        let expected = verdict(&text);
        for saved in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(verdict(&saved), expected);
        }
        expected.is_ok()
    });
}

/// `check` returns whether its input was accepted. Some must be, or only refusals would be tested.
fn for_all<S: Strategy>(cases: u32, inputs: S, check: impl Fn(S::Value) -> bool) {
    let scale = Scale::from_environment();
    let cases = scale.pick(cases, 10 * cases);
    let config = Config { cases, rng_seed: RngSeed::Fixed(scale.seed), failure_persistence: None, ..Config::default() };
    let accepted = Cell::new(0);
    let run = TestRunner::new(config).run(&inputs, |input| {
        accepted.set(accepted.get() + u32::from(check(input)));
        Ok(())
    });
    run.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(accepted.get() >= cases / 20, "only {} of {cases} inputs were accepted", accepted.get());
}

fn one_of(texts: &'static [&'static str]) -> impl Strategy<Value = &'static str> {
    select(texts)
}

/// Up to `most` words of a libFuzzer dictionary.
fn soup(dictionary: &str, most: usize) -> impl Strategy<Value = Vec<u8>> + use<> {
    let word = |line: &str| {
        let escaped = line[1..line.len() - 1].replace('%', "%25").replace(r"\\", "%5C").replace(r#"\""#, "\"");
        percent_encoding::percent_decode_str(&escaped.replace(r"\x", "%")).collect::<Vec<u8>>()
    };
    vec(select(dictionary.lines().map(word).collect::<Vec<_>>()), 0..=most).prop_map(|words| words.concat())
}

/// The starting config with a few lines removed, moved, given another value or added.
fn damaged_config() -> impl Strategy<Value = Vec<u8>> {
    let words = soup(include_str!("../fuzz/words/config.dict"), 2);
    vec((0..4, any::<Index>(), any::<Index>(), words), 1..3).prop_map(|edits| {
        let mut lines: Vec<String> = STARTER.lines().map(str::to_owned).collect();
        for (edit, at, to, words) in edits {
            let (at, to, words) = (at.index(lines.len()), to.index(lines.len()), String::from_utf8(words).unwrap());
            match edit {
                0 => drop(lines.remove(at)),
                1 => lines.swap(at, to),
                2 => lines[at] = format!("{}= {words}", lines[at].split('=').next().unwrap()),
                _ => lines.insert(at, words),
            }
        }
        lines.join("\n").into_bytes()
    })
}

const CLAIM: &str = r#"{"verificationType":"OTP", "secretVerificationCode":"123456"}"#;
const NAMES: &[&str] =
    &["a", "b", "c", "é", r"\u0061", "json", "walletVerification", r"wallet\u0056erification", "WalletVerification"];
const VALUES: &[&str] = &[
    "null",
    "-0.10E+2",
    "115792089237316195423570985008687907853269984665640564039457584007913129639935",
    r#""otp""#,
    r#"" 123456""#,
    r#""\"walletVerification\":{},\\""#,
    CLAIM,
];

/// JSON as text, since a tree cannot hold repeats, escapes or spacing.
fn json() -> impl Strategy<Value = String> + Clone {
    let claim = object(select(VALUES).prop_map(str::to_owned), &["verificationType", "secretVerificationCode", "a"]);
    prop_oneof![select(VALUES).prop_map(str::to_owned), claim].prop_recursive(3, 12, 3, |inner| {
        prop_oneof![1 => vec(inner.clone(), 0..3).prop_map(|items| format!("[{}]", items.join(","))), 3 => object(inner, NAMES)]
    })
}

fn object(values: impl Strategy<Value = String>, names: &'static [&str]) -> impl Strategy<Value = String> {
    let member = (select(names), values).prop_flat_map(|(name, value)| spaced(format!("\"{name}\":{value}")));
    vec(member, 0..4).prop_map(|members| format!("{{{}}}", members.join(",")))
}

fn spaced(text: String) -> impl Strategy<Value = String> {
    let space = || select(&["", " ", "\r\n\t"][..]);
    (space(), space()).prop_map(move |(before, after)| format!("{before}{text}{after}"))
}
