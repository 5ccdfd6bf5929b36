"""``Dictionary``, its smooth filter, and the shipped colour dictionary."""

import pytest
import skimage.data
import torch

from torchcsc import Dictionary, MaskedCSC, load_dictionary

PHOTO = torch.from_numpy(skimage.data.astronaut()[60:124, 180:244]).permute(2, 0, 1) / 255


def psnr(dictionary, image):
    error = MaskedCSC(dictionary, 0.05, iterations=50).solve(image).reconstruct() - image
    return float(-10 * error.square().mean().log10())


def test_the_smooth_filter_is_the_papers():
    paper = load_dictionary()
    rebuilt = Dictionary(paper.filters[1:]).with_smooth_filter()
    torch.testing.assert_close(rebuilt.filters, paper.filters)
    torch.testing.assert_close(rebuilt.alpha, paper.alpha)


def test_filters_of_zero_mean_need_the_smooth_filter():
    bare = Dictionary(load_dictionary("colour").filters[1])
    assert psnr(bare, PHOTO) + 10 < psnr(bare.with_smooth_filter(), PHOTO)


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_smooth_filter_has_the_given_width_in_each_channel(ndim):
    given = Dictionary(torch.ones(2, 3, *[4] * ndim, dtype=torch.float64), [1, 2])
    result = given.with_smooth_filter(1.5)
    smooth = result.filters[0]
    assert (smooth.dtype, result.alpha.tolist()) == (torch.float64, [0, 0, 0, 1, 2])
    torch.testing.assert_close(smooth.flatten(2).norm(dim=2).float(), torch.eye(3))
    profile = smooth[0, 0].reshape(smooth.shape[2], -1).sum(1)
    offsets = torch.arange(len(profile)) - len(profile) // 2
    assert float((profile * offsets**2).sum() / profile.sum()) == pytest.approx(1.5**2, rel=0.01)


def test_a_second_smooth_filter_and_a_bad_width_are_refused():
    with pytest.raises(ValueError, match="already has an unpenalised filter"):
        load_dictionary().with_smooth_filter()
    with pytest.raises(ValueError, match="sigma must be finite and above 0"):
        Dictionary(torch.ones(1, 1, 3)).with_smooth_filter(0)


@pytest.mark.slow
def test_the_colour_dictionary_codes_a_photograph_better_than_the_grey_one():
    colour, grey = (MaskedCSC(load_dictionary(x), 0.1, iterations=50) for x in ("colour", "paper"))
    assert colour.solve(PHOTO).objective < 0.85 * grey.solve(PHOTO[:, None]).objective.sum()
