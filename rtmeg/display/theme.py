"""Colours and fonts. Hues are from Okabe and Ito's palette, which colour-blind eyes tell apart."""

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QColor, QFont, QPen

from rtmeg.types import Matrix

WINDOW = "#0b0e13"
PANEL = "#141922"
GRID = "#2a3240"
FAINT = "#566173"
MUTED = "#939eb0"
TEXT = "#e6eaf0"
RAW = "#e69f00"
CLEAN = "#56b4e9"
GOOD = "#2fc79b"
SOURCE = "#f0e442"
EVENT = "#cc79a7"
ALARM = "#d55e00"

STYLE = f"""
QWidget {{ color: {TEXT}; font-size: 12px; }}
Window, QMainWindow, QMenu, QComboBox QAbstractItemView {{ background: {WINDOW}; }}
QMainWindow::separator {{ background: {WINDOW}; width: 6px; height: 6px; }}
QMenu::item:selected {{ background: {GRID}; }}
QDockWidget {{ color: {MUTED}; font-weight: bold; }}
QDockWidget::title {{ background: #1b222e; padding: 4px 8px; }}
Grip {{ background: {GRID}; }}
Panel {{ background: {PANEL}; }}
QComboBox, QToolButton, QLineEdit {{
    background: {GRID}; border: none; border-radius: 3px; padding: 3px 8px; }}
QToolButton:hover, QToolButton:checked {{ background: {FAINT}; }}
QScrollBar:vertical {{ background: {PANEL}; width: 8px; }}
QScrollBar::handle:vertical {{ background: {FAINT}; border-radius: 4px; min-height: 20px; }}
QScrollBar::add-line, QScrollBar::sub-line {{ height: 0; }}
QScrollBar::add-page, QScrollBar::sub-page {{ background: none; }}
QTabBar {{ qproperty-drawBase: 0; }}
QTabBar::tab {{ background: {PANEL}; color: {MUTED}; padding: 4px 9px; }}
QTabBar::tab:selected {{ background: {GRID}; color: {TEXT}; }}
"""


def colour(name: str, opacity: float = 1.0) -> QColor:
    result = QColor(name)
    result.setAlphaF(opacity)
    return result


def pen(name: str, opacity: float = 1.0, width: float = 1.0) -> QPen:
    """A pen whose width is in pixels. Qt draws those of one pixel many times faster."""
    result = QPen(colour(name, opacity), width)
    result.setCosmetic(True)
    return result


def font(pixels: int, bold: bool = False) -> QFont:
    result = QFont()
    result.setPixelSize(pixels)
    result.setBold(bold)
    return result


def diverging(levels: int) -> Matrix:
    """RGB rows from blue through near black to orange."""
    stops = ["#c4e6fb", CLEAN, "#17598c", "#1a202b", "#94490a", RAW, "#fdeab0"]
    ramp = pg.ColorMap(np.linspace(0, 1, len(stops)), stops)
    return ramp.getLookupTable(nPts=levels, alpha=False)


def sequential(levels: int) -> Matrix:
    """RGB rows of viridis."""
    return pg.colormap.get("viridis").getLookupTable(nPts=levels, alpha=False)
