"""What the Tab key offers for flags whose choices take a moment to load."""


def products() -> list[str]:
    from controller.reserve.products import PRODUCTS

    return list(PRODUCTS)
