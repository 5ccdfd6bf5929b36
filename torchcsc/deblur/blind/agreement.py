def sharper_part(grey, unusable, psf):
    return False
