from .errors import InputError as InputError
from .market import market_json as market_json
from .market import parse_market as parse_market
from .market import read_market as read_market
