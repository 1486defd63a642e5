"""Prints Table 1 of Lumet, Bouveret and Lemaître: every state of their example."""

import jaxfair as jf

instance = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
allocation = [1, 0, 0, 1]

print("good objects  probability  utilities  minimum")
for quality, chance, utilities in zip(*jf.state_table(instance, allocation), strict=True):
    good = " ".join(str(item + 1) for item in quality.nonzero()[0])
    print(
        f"{good:<12}  {chance:>11.3f}  {utilities[0]:>4g} {utilities[1]:>4g}  {utilities.min():>7g}"
    )
print(f"uca = {jf.uca(instance, allocation):.2f}, ucp = {jf.ucp(instance, allocation):.2f}")
