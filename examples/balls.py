"""The circles around and inside the right triangle with sides 3, 4 and 5."""

from torch_reuse.geometry import max_inscribed_ball, min_enclosing_ball

outer = min_enclosing_ball([[0, 0], [4, 0], [0, 3]], eps=1e-5)
# x >= 0, y >= 0 and 12 - 3x - 4y >= 0
inner = max_inscribed_ball([[1, 0], [0, 1], [-3, -4]], [0, 0, 12], eps=1e-5)

for name, ball in (("enclosing", outer), ("inscribed", inner)):
    low, high = ball.bracket
    print(f"{name}: center {ball.center.numpy().round(3)}, best radius in [{low:.6f}, {high:.6f}]")
