def narrow_region(names, values, trace):
    return []
