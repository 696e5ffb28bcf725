"""The carries of a sheet by the style of its options, and what the user must be told of that style."""

from qlext.errors import Error
from qlext.marketdata.american.chain import AmericanChain
from qlext.marketdata.american.symptoms import largest_step, look_american
from qlext.marketdata.forwards import Carry, Forwards
from qlext_adapters.sheets.quotes.screening import has_prices

_LOOK_AMERICAN = (
    "the prices look American, as options deep in the money are dearer than put-call parity allows. Read as European,"
    " they give wrong forwards and volatilities; pass exercise='american' with the rate and any dividends, or else"
    " exercise='european'"
)


def carries_of(forwards: Forwards) -> tuple[dict[int, Carry], AmericanChain | None]:
    """Return the carry by days to expiry; and, if the prices are American, what takes out their premiums."""
    sheet = forwards.sheet
    if sheet.exercise == "american" and has_prices(sheet.table) and sheet.strike_unit != "delta":
        return _american(forwards)
    if sheet.exercise == "american":
        sheet.notes.append("no prices, so the volatilities are taken to be free of any premium for early exercise")
    can_tell = sheet.exercise is None and forwards.parities and not sheet.in_underlying
    in_doubt = bool(can_tell) and look_american(sheet.table, sheet.spot)
    try:
        carries = forwards.by_expiry()
    except Error as error:
        raise Error(f"{error}. Also, {_LOOK_AMERICAN}") if in_doubt else error from None
    sheet.warnings.extend([_LOOK_AMERICAN] * in_doubt)
    forwards.report(carries, trust_parity=not in_doubt)
    return carries, None


def _american(forwards: Forwards) -> tuple[dict[int, Carry], AmericanChain]:
    chain, sheet = AmericanChain(forwards), forwards.sheet
    is_open = chain.carries and not forwards.knows_dividends
    step = largest_step(chain.carries, forwards.parities) if is_open else 0.0
    forwards.report(chain.carries, trust_parity=not step)
    how = "the dividends given" if forwards.dividends.payments else "any dividends assumed to be a continuous yield"
    sheet.notes.append(f"the premium for early exercise taken out, with {how}")
    if step:
        sheet.warnings.append(
            f"no dividends are given, so they are assumed to be a continuous yield; but the forwards are up to"
            f" {1e4 * step:.0f} bp from those of a flat yield, as with cash dividends. The premium for early exercise"
            " depends on their dates, so pass dividends=ql.DividendVector(dates, amounts), or dividends=[] if there are"
            " none"
        )
    return chain.carries, chain
