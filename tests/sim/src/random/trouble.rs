//! Makes servers slow, lossy or silent in the course of a scenario, and mends them again.

use super::dice::Dice;
use crate::dns::{Name, Type};
use crate::scenario::{Change, Condition, Mode, Scenario, Step, Target, ZoneSpec};

/// Before each query, the chance in a hundred that some servers' condition changes.
const CHANGE_PERCENT: u8 = 12;

impl Scenario {
    pub(super) fn with_trouble(self, dice: &mut Dice) -> Self {
        let dnames: Vec<Name> = self.steps.iter().filter_map(dname_owner).collect();
        let mut zones: Vec<ZoneSpec> = Vec::new();
        let mut steps = Vec::new();
        // Whatever has been made to fail altogether, and has not been mended.
        let mut dead: Vec<Target> = Vec::new();
        // One tampered reply ends the fourth law's promises, so few of these scenarios have any.
        let keeps_attacker = dice.chance(25);
        let mut has_begun = false;
        for mut step in self.steps {
            match &mut step {
                Step::Change(Change::Delegate(zone)) => {
                    // Nothing lies below a DNAME, not even a server's name.
                    spread_servers(zone, !dnames.contains(&zone.apex), dice);
                    zones.push(zone.clone());
                }
                Step::Ask { queries, tamper } => {
                    *tamper = tamper.filter(|_| keeps_attacker);
                    // A cold cache meets trouble everywhere.
                    if !std::mem::replace(&mut has_begun, true) {
                        steps.extend(zones.iter().map(|zone| partial(self.mode, zone, dice)));
                    }
                    if dice.chance(30) {
                        let condition = Condition::default();
                        steps.extend(dead.pop().map(|target| Step::Servers { target, condition }));
                    }
                    if dice.chance(CHANGE_PERCENT) {
                        let zone = zone_above(&queries[0].question.name, &zones, dice);
                        steps.push(change(self.mode, zone, &mut dead, dice));
                    }
                }
                _ => {}
            }
            steps.push(step);
        }
        Self { steps, ..self }
    }
}

fn dname_owner(step: &Step) -> Option<Name> {
    let Step::Change(Change::Set(record)) = step else { return None };
    (record.data.rtype() == Type::DNAME).then(|| record.owner.clone())
}

/// Gives the zone servers to spare. Where they have no glue, some may get it.
fn spread_servers(zone: &mut ZoneSpec, may_have_glue: bool, dice: &mut Dice) {
    zone.servers = zone.servers.max(dice.pick(&[1, 1, 2, 3, 4]));
    if may_have_glue && !zone.hosts_in.is_empty() && dice.chance(40) {
        zone.hosts_in.insert(dice.rng.usize(..2), zone.apex.clone());
    }
}

fn zone_above<'a>(name: &Name, zones: &'a [ZoneSpec], dice: &mut Dice) -> &'a ZoneSpec {
    let path: Vec<_> = zones.iter().filter(|zone| name.is_within(&zone.apex)).collect();
    dice.pick(&path)
}

fn target(mode: Mode, zone: &ZoneSpec, only: Option<u8>) -> Target {
    match mode {
        Mode::Forwarding => Target::Forwarder,
        Mode::Iterating | Mode::Minimising => Target::Zone { apex: zone.apex.clone(), only },
    }
}

fn change(mode: Mode, zone: &ZoneSpec, dead: &mut Vec<Target>, dice: &mut Dice) -> Step {
    let all = target(mode, zone, None);
    let condition = match dice.rng.u8(..10) {
        0..2 => Condition { outage_seconds: dice.pick(&[1, 3, 8, 12, 25]), ..working(dice) },
        2 => {
            dead.push(all.clone());
            Condition { is_dead: true, ..Condition::default() }
        }
        3 => Condition { ignored_type: Some(Type::AAAA), ..working(dice) },
        4 => Condition { delay_ms: dice.pick(&[900, 2000, 3300]), ..Condition::default() },
        _ => return partial(mode, zone, dice),
    };
    Step::Servers { target: all, condition }
}

/// Trouble that leaves the zone a working server, unless its others have died before.
fn partial(mode: Mode, zone: &ZoneSpec, dice: &mut Dice) -> Step {
    if mode != Mode::Forwarding && zone.servers > 1 && dice.chance(60) {
        let target = target(mode, zone, Some(dice.rng.u8(1..=zone.servers)));
        Step::Servers { target, condition: Condition { is_dead: true, ..Condition::default() } }
    } else {
        Step::Servers { target: target(mode, zone, None), condition: working(dice) }
    }
}

fn working(dice: &mut Dice) -> Condition {
    Condition {
        delay_ms: dice.pick(&[0, 0, 20, 20, 90, 300]),
        jitter_ms: dice.pick(&[0, 0, 10, 150]),
        loss_percent: dice.pick(&[0, 0, 5, 10, 30]),
        ..Condition::default()
    }
}
