"""Working the page of `femihcp pick` as a person does: with the mouse and the keyboard."""

from femihcp.api.picking import write_pick_page


class Clicker:
    """The page is asked only where things are on the screen. All changes come from the pointer and the keys."""

    def __init__(self, browser, case=None, written=None):
        written = written or write_pick_page(case, {}, case.parent / "page")[0]
        self.folder, self.troubles = (case or written).parent, []
        self.page = page = browser.new_context(offline=True, viewport={"width": 1366, "height": 768}).new_page()
        page.on("pageerror", lambda error: self.troubles.append(error))
        page.on("request", lambda request: request.is_navigation_request() or self.troubles.append(request.url))
        page.goto(written.as_uri())
        page.wait_for_selector("body.ready")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.page.context.close()
        assert not self.troubles

    def press(self, label):
        self.page.get_by_role("button", name=label, exact=True).click()
        self.settle()

    def settle(self):
        self.page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")

    def on_screen(self, pane, place):
        script = """([pane, place]) => {
            const box = document.querySelector(`#${pane} canvas`).getBoundingClientRect();
            const [x, y] = pick[pane].onScreen(place);
            return [box.left + x, box.top + y];
        }"""
        return self.page.evaluate(script, [pane, [float(part) for part in place]])

    def click(self, pane, place, aside=0):
        x, y = self.on_screen(pane, place)
        self.page.mouse.click(x + aside, y + aside)

    def zoom(self, pane, place, turn):
        self.page.mouse.move(*self.on_screen(pane, place))
        self.page.mouse.wheel(0, -turn)
        self.settle()

    def drag(self, pane, start, end):
        self.page.mouse.move(*self.on_screen(pane, start))
        self.page.mouse.down()
        self.page.mouse.move(*self.on_screen(pane, end), steps=2)
        self.page.mouse.up()

    def mark(self, point, pixel, aside=0):
        self.click("picture", pixel)
        self.click("model", point, aside)

    def name(self, name, *points):
        for point in points:
            self.click("model", point)
        self.page.get_by_label("name", exact=True).fill(name)
        self.page.keyboard.press("Enter")

    def misses(self):
        return self.page.locator("#mark-rows output").all_inner_texts()

    def save(self, name, folder=None):
        with self.page.expect_download() as download:
            self.press(f"Save {name}")
        assert download.value.suggested_filename == name
        download.value.save_as((folder or self.folder) / name)
