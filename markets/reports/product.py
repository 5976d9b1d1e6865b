"""A product's figures as reports show them, each with its standing."""

from controller.reserve.products import Product
from markets.reports import html

_FIGURES = {
    "curve": "Curve: deviation in Hz, activation",
    "deadband_hz": "Deadband, Hz",
    "start_s": "Start of response, s",
    "full_s": "Full response, s",
    "max_delay_s": "Longest fitted delay, s",
    "tolerance": "Allowed shortfall, share of the bid",
    "over_tolerance": "Allowed over-delivery, share of the bid",
    "gain_tolerance": "Allowed error of the fitted gain",
    "min_in_band": "Least share of time in the band",
    "max_outside_s": "Longest time outside the band, s",
    "min_availability": "Least availability",
    "min_score": "Least performance score of a period",
    "qualifying_score": "Least performance score of a test",
    "endurance_s": "Endurance at full activation, s",
    "alert": "Alert state: deviation in Hz, seconds",
    "recovery_s": "Recovery after alert state, s",
    "recharge_band_hz": "Baseline is re-planned within, Hz",
}


def rules_section(product: Product) -> list[html.Block]:
    rows = []
    for key in {**_FIGURES, **dict.fromkeys(product.changed)}:
        value = product.allowed_delay_s if key == "max_delay_s" else getattr(product, key)
        standing = (
            "changed by the provider"
            if key in product.changed
            else "unverified" * (key in product.unverified)
        )
        if isinstance(value, tuple):
            value = "; ".join(f"{first:g}, {second:g}" for first, second in value)
        if value or standing:
            rows.append(
                (
                    _FIGURES.get(key, key),
                    key,
                    f"{value:g}" if isinstance(value, float) else str(value),
                    standing,
                )
            )
    warning = (
        "A figure marked unverified was not confirmed in the operator's own text, or is this software's "
        "choice. Check it against the contract."
    )
    return [
        html.heading(f"Rules applied: {product.title or product.name}"),
        html.table(("Figure", "Key", "Value", "Standing"), rows),
        *([html.paragraph(warning)] if product.unverified else []),
    ]
