"""Pack a knapsack under limits on weight and volume, and see what each item is worth to the optimum."""

import numpy as np

import gpumaxconv as gmc

# Name: (value, weight, volume, how many there are).
ITEMS = {
    "tent": (120, 22, 30, 1),
    "stove": (55, 9, 8, 1),
    "water": (48, 10, 6, 3),
    "food": (35, 6, 7, 4),
    "camera": (60, 12, 10, 1),
    "books": (14, 5, 3, 5),
    "chair": (40, 15, 25, 1),
}
CAPACITY = (80, 70)


def main() -> None:
    # An item's variable is the (weight, volume) that it adds, and its factor is the value of adding that.
    factors = [
        {(count * weight, count * volume): count * value for count in range(stock + 1)}
        for value, weight, volume, stock in ITEMS.values()
    ]

    tree = gmc.ConvolutionTree(factors, semiring="max-plus", limit=CAPACITY)
    chosen = tree.assignment()
    load = chosen.sum(axis=0)
    print(f"Best value {tree.total.max():.0f}, at weight {load[0]} and volume {load[1]}")

    # Flat evidence accepts any load within the limits.
    marginals = tree.max_marginals(np.zeros_like(tree.total))
    for (name, item), added, marginal in zip(ITEMS.items(), chosen, marginals, strict=True):
        print(f"{name:>8}: take {added[0] // item[1]}; the best value without any is {marginal[0, 0]:.0f}")


if __name__ == "__main__":
    main()
