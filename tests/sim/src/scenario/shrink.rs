//! Makes a failing scenario as short as it will go. This works on the text, where a line is a step
//! and a word is an option, so it needs no teaching when scenarios learn something new.

use super::Scenario;

/// Each round tries every cut. The third rarely finds one.
const MAX_ROUNDS: usize = 6;

/// Drops steps, queries, options and tamperings for as long as `still_fails` holds.
pub(crate) fn shrink(scenario: &Scenario, still_fails: impl Fn(&Scenario) -> bool) -> Scenario {
    let fails = |lines: &[String]| lines.join("\n").parse().is_ok_and(|less| still_fails(&less));
    let mut lines: Vec<String> = scenario.to_string().lines().map(String::from).collect();
    for _ in 0..MAX_ROUNDS {
        let before = lines.clone();
        lines = drop_runs(lines, fails);
        for place in 0..lines.len() {
            let words = lines[place].split(' ').map(String::from).collect();
            let words = drop_runs(words, |words| {
                let mut lines = lines.clone();
                lines[place] = words.join(" ");
                fails(&lines)
            });
            lines[place] = words.join(" ");
        }
        if lines == before {
            break;
        }
    }
    lines.join("\n").parse().expect("only cuts that parse are kept")
}

/// Drops every run of items that the failure can do without: long runs first, and later ones
/// first, since they depend on the earlier.
fn drop_runs(mut items: Vec<String>, fails: impl Fn(&[String]) -> bool) -> Vec<String> {
    for len in [64, 32, 16, 8, 4, 3, 2, 1] {
        let mut end = items.len();
        while let Some(start) = end.checked_sub(len) {
            let fewer = [&items[..start], &items[end..]].concat();
            if fails(&fewer) {
                items = fewer;
                end = start;
            } else {
                end -= (len / 4).max(1);
            }
        }
    }
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_failure_needs_is_left() {
        let text = "forward\nzone a. nsec3 ds=5\nwait 9\nask a. NS +do & b. MX +cd tamper=7";
        let fails = |scenario: &Scenario| {
            ["nsec3", "b. MX"].iter().all(|needed| scenario.to_string().contains(needed))
        };
        assert_eq!(shrink(&text.parse().unwrap(), fails).to_string(), "zone a. nsec3\nask b. MX\n");
    }
}
