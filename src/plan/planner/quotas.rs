//! How much each server gives or takes. Whole numbers only, so that every platform agrees.

use std::cmp::Reverse;

#[derive(Clone)]
pub struct Quotas {
    pub give: Vec<u64>,
    pub take: Vec<u64>,
}

impl Quotas {
    /// What turns the holdings into shares by weight. Some weight is above 0.
    pub fn to_balance(holdings: &[u64], weights: &[u64]) -> Self {
        // Rounding up for those that hold more already moves the least, and leaves a finished plan be.
        let fair =
            share_out(holdings.iter().sum(), weights, |server, floor| holdings[server] > floor);
        let excess = |over: &[u64], under: &[u64]| {
            over.iter().zip(under).map(|(a, b)| a.saturating_sub(*b)).collect()
        };
        let quotas = Self { give: excess(holdings, &fair), take: excess(&fair, holdings) };
        debug_assert_eq!(quotas.total(), quotas.take.iter().sum());
        quotas
    }

    pub fn total(&self) -> u64 {
        self.give.iter().sum()
    }

    /// What each is to give, less what it is to take.
    pub fn surplus(&self) -> Vec<i64> {
        self.give.iter().zip(&self.take).map(|(&give, &take)| give as i64 - take as i64).collect()
    }

    /// The holdings once all has been given and taken.
    pub fn applied_to(&self, holdings: &[u64]) -> Vec<u64> {
        let after = |(held, surplus): (&u64, i64)| held.wrapping_add_signed(-surplus);
        holdings.iter().zip(self.surplus()).map(after).collect()
    }

    /// Every server goes the same part of its way.
    pub fn limited_to(self, most: u64) -> Self {
        if self.total() <= most {
            return self;
        }
        let part = |quotas: &[u64]| share_out(most, quotas, |_, _| false);
        Self { give: part(&self.give), take: part(&self.take) }
    }
}

/// Parts of `amount` in proportion to the weights, each rounded one way or the other so that they
/// add up. Those favoured are rounded up first, and then the greatest remainders.
pub fn share_out(
    amount: u64,
    weights: &[u64],
    is_favoured: impl Fn(usize, u64) -> bool,
) -> Vec<u64> {
    let total: u128 = weights.iter().copied().map(u128::from).sum();
    let product = |server: usize| u128::from(amount) * u128::from(weights[server]);
    let mut parts: Vec<u64> =
        (0..weights.len()).map(|server| (product(server) / total) as u64).collect();
    let mut inexact: Vec<usize> =
        (0..weights.len()).filter(|&server| product(server) % total > 0).collect();
    inexact.sort_by_cached_key(|&server| {
        Reverse((is_favoured(server, parts[server]), product(server) % total))
    });
    let left_over = amount - parts.iter().sum::<u64>();
    inexact[..left_over as usize].iter().for_each(|&server| parts[server] += 1);
    parts
}
