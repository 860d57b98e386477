from PIL import Image


def test_demo(cli):
    rows = [line.rsplit(maxsplit=3) for line in cli("demo").out.splitlines()[1:-1]]
    sizes = [int(row[1].replace(",", "")) for row in rows]
    scores = {row[0]: float(row[3]) for row in rows}
    assert list(scores)[-3:] == ["AVIF 4:4:4", "WebP", "JPEG"]
    assert max(sizes) < 1.15 * min(sizes)
    assert scores["mlicv2-small"] > scores["lite"] > scores["WebP"] > scores["JPEG"]
    assert Image.open("demo.png").width > 3 * 512
    assert "--force" in cli("demo", code=1).err
