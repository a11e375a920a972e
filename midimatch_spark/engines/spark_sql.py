"""Translate Spark SQL for DuckDB, as far as the two are known to give the same answers.

sqlglot translates far more, but not all of it rightly: `paths[0]` can become null. So only the constructs listed here
pass, and a test runs each on both engines. Any other query is left to Spark itself.
"""

import logging
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import ErrorLevel, exp
from sqlglot.errors import OptimizeError, SqlglotError
from sqlglot.optimizer.annotate_types import annotate_types
from sqlglot.optimizer.qualify import qualify

from midimatch_spark.engines.embedded_sql import NotTranslated
from midimatch_spark.errors import QueryError

# By the names of sqlglot's classes.
_CLAUSES = """
    Select From Where Group Having Order Ordered Limit Offset Distinct Join Union Intersect Except With CTE Subquery
    Table TableAlias Alias Column Identifier Star Paren Tuple Lateral Values Window WindowSpec Filter Exists Var Lambda
"""
_OPERATORS = """
    Literal RawString Null Boolean And Or Not EQ NEQ NullSafeEQ GT GTE LT LTE Is In Between Like ILike Case If Add Sub
    Mul Div Mod Neg DPipe Bracket Cast TryCast DataType
"""
_FUNCTIONS = """
    Count CountIf Sum Avg Min Max ArgMax ArgMin Median Stddev StddevSamp StddevPop Variance Corr LogicalAnd LogicalOr
    ArrayAgg ArrayUniqueAgg Quantile RowNumber Rank DenseRank PercentRank CumeDist Ntile Lag Lead FirstValue LastValue
    Coalesce Nullif Greatest Least Abs Round Floor Ceil Sqrt Exp Ln Log Pow
    Lower Upper Length Trim Concat ConcatWs Substring Left Right StrPosition Replace StartsWith EndsWith Contains MD5
    RegexpLike RegexpExtract RegexpReplace RegexpSplit SubstringIndex
    Array ArraySize ArrayContains ArrayToString ArrayMin ArrayMax ArraySort Explode Transform ArrayFilter
"""
_WHOLE = ("tinyint", "smallint", "int", "bigint")
_TEXT = ("text", "varchar")
# What Spark gives for these aggregates of no rows, where DuckDB gives null.
_OF_NO_ROWS: dict[type, str] = {exp.CountIf: "0", exp.ArrayAgg: "[]", exp.ArrayUniqueAgg: "[]"}
_KNOWN = frozenset((_CLAUSES + _OPERATORS + _FUNCTIONS).split())


def translate(text: str, tables: Mapping[str, pa.Schema]) -> tuple[list[str], str]:
    """Give the names of a query's columns, and the query in DuckDB's SQL.

    Raises `NotTranslated`, or `QueryError` for a table or a column that is not there.
    """
    logging.getLogger("sqlglot").setLevel(logging.ERROR)
    types: Any = {name: {field.name: spark_type(field.type) for field in schema} for name, schema in tables.items()}
    try:
        query: Any = sqlglot.parse_one(text, read="spark")
        _check(query, tables)
        for select in list(query.find_all(exp.Select)):
            for column in list(select.expressions):
                if not column.is_star and not isinstance(column, exp.Alias):
                    column.replace(exp.alias_(column.copy(), _name(column), quoted=True))
        spellings = {alias.alias.lower(): alias.alias for alias in query.find_all(exp.Alias, bfs=False)}
        query = annotate_types(qualify(query, dialect="spark", schema=types), schema=types, dialect="spark")
        names = [spellings.get(name, name) for name in query.named_selects]
        for node in filter(_differs, query.walk()):
            raise NotTranslated(f"It has {node.sql('spark')[:60]}")
        for node in reversed(list(query.walk())):  # the innermost first
            if mended := _mended(node):
                node.replace(mended).type = node.type
        return names, query.sql("duckdb", unsupported_level=ErrorLevel.RAISE)
    except OptimizeError as error:
        raise QueryError(f"{error}.") from None
    except SqlglotError as error:
        raise NotTranslated(str(error).partition("\n")[0].rstrip(".")) from None


def spark_type(kind: pa.DataType) -> str:
    """Name a type as Spark does."""
    if pa.types.is_list(kind):
        return f"array<{spark_type(kind.value_type)}>"
    return {"int32": "int", "int64": "bigint", "bool": "boolean"}.get(str(kind), str(kind))


def _check(query: exp.Expr, tables: Mapping[str, pa.Schema]) -> None:
    defined = {cte.alias.lower() for cte in query.find_all(exp.CTE)}
    for node in query.walk():
        if type(node).__name__ not in _KNOWN:
            raise NotTranslated(f"It has {node.sql('spark')[:60]}")
        if isinstance(node, exp.Table) and not node.db and node.name.lower() not in {*tables, *defined}:
            raise QueryError(f"[TABLE_OR_VIEW_NOT_FOUND] The table `{node.name}` cannot be found.")
    if not isinstance(query, exp.Query):
        raise NotTranslated("It is no SELECT")


def _name(column: exp.Expr) -> str:
    """Name a column that has no alias. Spark's own names for intricate expressions differ from these."""
    if isinstance(column, exp.Column | exp.Literal):
        return column.name
    if isinstance(column, exp.Paren):
        return _name(column.this)
    if isinstance(column, exp.Explode):
        return "col"
    text = column.sql("spark", normalize_functions="lower").replace("count(*)", "count(1)")
    return f"({text})" if isinstance(column, exp.Binary | exp.Neg) and not isinstance(column, exp.Func) else text


def _mended(node: exp.Expr) -> exp.Expr | None:
    """Rewrite what sqlglot would translate into something else than Spark means."""
    if isinstance(node, exp.Bracket):
        return _duck("list_extract(?, (?) + ?)", node.this, node.expressions[0], 1 - node.args.get("source_offset", 0))
    if isinstance(node, exp.Floor | exp.Ceil) and not node.args.get("decimals"):
        return _duck("cast(? as bigint)", node)
    if isinstance(node, exp.Round) and node.this.is_type("double") and not node.this.is_number:
        # Spark rounds the digits that it would print. A number in the query is a decimal, which both round alike.
        places = node.args.get("decimals") or exp.convert(0)
        return (
            _duck("cast(round(cast(? as decimal(38, 12)), ?) as double)", node.this, places)
            if _is_small(places)
            else None
        )
    if isinstance(node, exp.Ln | exp.Log):  # of 0 or less, Spark's is null
        return _duck("if(least(?, ?) > 0, ?, null)", node.this, node.args.get("expression") or 1, node)
    if isinstance(node, exp.Cast):  # DuckDB would round to a whole number. An error leaves the query to Spark.
        value = node.this
        if node.to.is_type(*_WHOLE) and value.is_type(*_TEXT):
            value = _duck("if(contains(?, '.'), error('It casts a fraction in text'), ?)", value, value)
        elif node.to.is_type(*_WHOLE) and not value.is_type(*_WHOLE, "boolean"):
            value = _duck("trunc(?)", value)
        return exp.Cast(this=value, to=node.to)
    if isinstance(node, exp.Like | exp.ILike) and not isinstance(node.parent, exp.Escape):
        return exp.Escape(this=node.copy(), expression=exp.Literal.string("\\"))
    if isinstance(node, exp.Quantile):
        return _duck("quantile_cont(cast(? as double), ?)", node.this, node.args["quantile"])
    if isinstance(node, exp.SubstringIndex):
        parts = "list_slice(string_split(?, ?), if(? > 0, 1, ?), if(? >= 0, ?, -1))"
        text, delimiter, count = (node.args[name] for name in ("this", "delimiter", "count"))
        return _duck(f"array_to_string({parts}, ?)", text, delimiter, count, count, count, count, delimiter)
    aggregate = node.this if isinstance(node, exp.Window | exp.Filter) else node
    if type(aggregate) in _OF_NO_ROWS and not isinstance(node.parent, exp.Window | exp.Filter):
        return _duck(f"coalesce(?, {_OF_NO_ROWS[type(aggregate)]})", node)
    return None


def _differs(node: exp.Expr) -> bool:
    """Tell whether a known construct is used in a way in which the two differ."""
    if isinstance(node, exp.Concat | exp.ConcatWs | exp.DPipe) or (
        isinstance(node, exp.Cast) and node.to.is_type(*_TEXT)
    ):
        operands = (one for one in node.iter_expressions() if not isinstance(one, exp.DataType))
        return not all(one.is_type(*_TEXT, *_WHOLE, "boolean", "null") for one in operands)  # each prints those its way
    if isinstance(node, exp.Cast):
        return not node.to.is_type(*_WHOLE, "double", "decimal", "boolean")
    if isinstance(node, exp.RegexpReplace):
        return not node.args["replacement"].is_string or bool({"$", "\\"} & set(node.args["replacement"].name))
    return isinstance(node, exp.Lambda) and len(node.expressions) > 1


def _is_small(places: exp.Expr) -> bool:
    return places.is_int and int(places.to_py()) <= 8


def _duck(template: str, *values: exp.Expr | int) -> exp.Expr:
    """Fill in the question marks of some of DuckDB's SQL, which is left as it is."""
    texts = [
        value.sql("duckdb", unsupported_level=ErrorLevel.RAISE) if isinstance(value, exp.Expr) else value
        for value in values
    ]
    return exp.var(template.replace("?", "{}").format(*texts))
