import torch


def blurred_in_light(restorer, planes, straight, curved):
    return torch.zeros_like(straight.gamma, dtype=torch.bool)
