import pytest

from hil_rig.errors import InputError
from hil_rig.tables import diagnostics
from hil_rig.tables.text import read_text

TEXT = 'name = "CAFÉ\u2019S Müller €"\nx = 1\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_usual_encoding_gives_the_same_text(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", "Przychodnia Gałązki;Młeczarnia;Świetlica"), ("cp1250", "Nemocnice Třebíč;Čistírna;Mlýn"),
        ("cp1250", "Kórház;Erőmű;Víztisztító"), ("cp1254", "Şişli Hastanesi;F\u0131r\u0131n;Değirmen"),
        ("cp1257", "Ligoninė;Šiauliai;Malūnas"), ("cp1251", "Люди"), ("cp1251", "Школа;Больница"),
        ("cp1253", "Νοσοκομείο;Σχολείο"), ("gbk", "医院;学校;水泵站"), ("cp932", "病院;学校;ポンプ場"),
        ("cp949", "병원;학교"), ("cp850", "Bäckerei Müller;Straße"),
        # These are Western, and each would also be words of another code page.
        ("cp1252", "Crèche"), ("cp1252", "Città;Università"), ("cp1252", "Tank 5 m³;Pump ½"),
        ("cp1252", "Søndre skole;Bærum"), ("cp1252", "Niño;Estación"), ("cp1252", "Estação;São João"),
        ("cp1252", "Þórshöfn;Sjúkrahúsið"), ("cp1252", "Café Müller;Niño;Crèche;Søndre"),
    ],
)  # fmt: skip
def test_a_code_page_is_detected_and_the_guess_is_said(tmp_path, encoding, names):
    text = "id;p_kw\n" + "".join(f"{name};5\n" for name in names.split(";"))
    (tmp_path / "a").write_bytes(text.encode(encoding))
    with diagnostics.collected() as said:
        assert read_text(tmp_path / "a") == text
    assert "give --encoding" in said[0].text


def test_a_stated_code_page_settles_what_no_detector_can(tmp_path):
    (tmp_path / "a").write_bytes(b"id\nSo\xf0uk")
    assert [read_text(tmp_path / "a", name)[3:] for name in ("cp1254", "cp1252")] == ["Soğuk", "Soðuk"]
    with pytest.raises(InputError, match="line 2: not text in utf-8"):
        read_text(tmp_path / "a", "utf-8")


def test_a_windows_letter_pasted_into_utf8_spoils_nothing(tmp_path):
    (tmp_path / "a").write_bytes("Müller Модо ".encode() + "Café".encode("cp1252"))
    assert read_text(tmp_path / "a") == "Müller Модо Café"


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("abc".encode("utf-16")[:-1], "not text in"),
        (b"a long line of text\0", "zero bytes"),
    ],
)
def test_what_cannot_be_decoded_is_refused(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "a")


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="a folder"):
        read_text(tmp_path)
