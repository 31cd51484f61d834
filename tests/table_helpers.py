"""What the tests of the table reader share."""

import openpyxl

UNITS = '[units]\ntime = "h"\nlength = "µm"'


def pairs(problem):
    return problem.data["height"].time.tolist(), problem.data["height"].value.tolist()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path
