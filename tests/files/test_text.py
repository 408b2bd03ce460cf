import io

import pytest

from broker.errors import BrokerError
from broker.files.text import _PIECE_BYTES, decode_stream


@pytest.mark.parametrize("line_end", ["\r", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp950"])
def test_a_line_end_between_an_ascii_piece_and_a_chinese_one_is_kept(line_end, encoding):
    first = "a" * (2 * _PIECE_BYTES - 1)
    data = f"{first}{line_end}學校名稱,縣立國小".encode(encoding)
    text = "".join(decode_stream(io.BytesIO(data), "meters.csv"))
    assert text.removeprefix(first) == "\n學校名稱,縣立國小"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp950"])
def test_a_file_that_ends_within_a_character_is_refused(encoding):
    data = "學校名稱,度數\n縣立國小,12.5度".encode(encoding)[:-1]
    with pytest.raises(BrokerError, match="line 2"):
        list(decode_stream(io.BytesIO(data), "meters.csv", encoding))
