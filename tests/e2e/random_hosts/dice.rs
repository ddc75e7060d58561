//! Rolls a host's dimensions. Each has a name, and depends only on that and the seed. So a new
//! dimension leaves the old seeds' hosts as they were, and any one can be held to its plain value.

use std::cell::RefCell;

use fastrand::Rng;

pub struct Dice {
    pub seed: u64,
    /// The only dimensions that may be other than plain.
    only: Option<Vec<String>>,
    unusual: RefCell<Vec<String>>,
}

impl Dice {
    pub fn new(seed: u64, only: Option<Vec<String>>) -> Self {
        Self { seed, only, unusual: RefCell::default() }
    }

    /// For what has no plain value.
    pub fn stream(&self, name: &str) -> Rng {
        let stir = |state: u64, byte: u8| Rng::with_seed(state ^ u64::from(byte)).u64(..);
        Rng::with_seed(name.bytes().fold(Rng::with_seed(self.seed).u64(..), stir))
    }

    /// One of `faces`, each of which has its weight. The first is the plain one.
    pub fn pick<T: Copy>(&self, name: &str, faces: &[(u32, T)]) -> T {
        let mut left = self.stream(name).u32(..faces.iter().map(|face| face.0).sum::<u32>());
        let rolled = faces.iter().position(|&(weight, _)| {
            let is_it = left < weight;
            left = left.saturating_sub(weight);
            is_it
        });
        let is_free = self.only.as_ref().is_none_or(|only| only.iter().any(|free| free == name));
        let face = rolled.filter(|_| is_free).unwrap_or(0);
        if face != 0 {
            self.unusual.borrow_mut().push(name.into());
        }
        faces[face].1
    }

    pub fn chance(&self, name: &str, percent: u32) -> bool {
        self.pick(name, &[(100 - percent, false), (percent, true)])
    }

    /// With that chance, any one of `choices`.
    pub fn maybe<T: Copy>(&self, name: &str, percent: u32, choices: &[T]) -> Option<T> {
        let choice = self.stream(&format!("which {name}")).choice(choices).copied();
        choice.filter(|_| self.chance(name, percent))
    }

    /// The dimensions that have come out other than plain.
    pub fn unusual(&self) -> Vec<String> {
        self.unusual.borrow().clone()
    }
}
