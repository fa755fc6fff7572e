from tests.domains import held_out_gain


def test_the_recipe_helps_on_pictures_that_it_has_not_seen(device):
    before, after = held_out_gain("codes", 30, seed=1, learnable="deconvolver", device=device)
    assert after > before + 0.5
