"""What C allows in a name and in a comment. The files also compile as C++."""

import re
import unicodedata

from fodsl.compiler.backends.c.helpers import defined, libm
from fodsl.export.names import Language

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t char32_t class co_await
    co_return co_yield compl concept const const_cast consteval constexpr constinit continue decltype default delete do
    double dynamic_cast else enum explicit export extern false float for friend goto if inline int long mutable
    namespace new noexcept not not_eq nullptr operator or or_eq private protected public register reinterpret_cast
    requires restrict return short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw true try typedef typeid typename typeof typeof_unqual union unsigned using virtual void volatile
    wchar_t while xor xor_eq
"""
# Macros of the standard headers and of compilers, and the types of the fields themselves.
_MACROS = """
    NULL NAN INFINITY HUGE MAXFLOAT EOF BUFSIZ EDOM ERANGE DOMAIN OVERFLOW UNDERFLOW errno stdin stdout stderr linux
    unix i386 AVR DECIMAL_DIG math_errhandling ptrdiff_t size_t int32_t int64_t
"""
_MACRO_FAMILIES = re.compile(
    r"(FO|FP|FE|FLT|DBL|LDBL|HUGE|MATH|EXIT|SEEK)_[A-Z0-9_]*[A-Z]|SNAN[FL]?"
    r"|(U?INT\w*|U?L?LONG|U?SHRT|[SUW]?CHAR|WINT|S?SIZE|PTRDIFF|SIG_ATOMIC|RAND|PATH|FILENAME|TMP)_(MAX|MIN|WIDTH)"
    r"|M_(E|PI|PI_[24]|[12]_PI|2_SQRTPI|LN2|LN10|LOG2E|LOG10E|SQRT2|SQRT1_2)(l|f\d*x?)?"
)
_IN_USE = """
    model bound_model point direction out first steps work task d status take fill scan scale whole is_whole
    sparse_element index_min index_max index_mod index_floordiv index_clamp isnan isfinite has_nan all_finite
    is_compressed measure prepare prepare_at work_needed length_of_x length_of_r data_has_nan find_limits real main std
    length_of_c find_row_limits branching_scale WORK LARGEST_SIZE round roundf
"""
_PORTABLE_LETTER = re.compile("[A-Za-z0-9_À-ÖØ-öø-ÿΑ-ΡΣ-Ωα-ωА-я]")  # C99 and C++ agree on these


def c_language(prefix: str) -> Language:
    reserved = {*_KEYWORDS.split(), *_MACROS.split()}
    in_use = {*_IN_USE.split(), *defined(), *libm(), *(f"{name}f" for name in libm())}
    own = re.compile(rf"{prefix.upper()}_[A-Z_]*[A-Z]|{prefix}_(data|status|task)")
    return Language(
        _spell,
        lambda name: name in reserved or bool(_MACRO_FAMILIES.fullmatch(name) or own.fullmatch(name)),
        in_use.__contains__,
        {name: f"index_{name}" for name in ("min", "max", "mod", "floordiv", "clamp")},
    )


def _spell(name: str) -> str:
    letters = unicodedata.normalize("NFC", name)
    spelt = "".join(each if _PORTABLE_LETTER.match(each) else f"u{ord(each):04x}" for each in letters)
    return f"u{spelt}" if re.match(r"_[A-Z_]|fo_", spelt) else spelt  # those are the compiler's and the solver's


def commented(text: str) -> str:
    """Text that can neither end a comment, nor nest one, nor make a trigraph or join two lines."""
    text = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)
    return text + "." * text.endswith("\\")
