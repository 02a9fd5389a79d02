"""Draw a graph for a test, and find things in the picture."""

from flow import Graph
from flow._draw.pictures import scene_of
from support.geometry import flaws, labelled


def picture(graph, **options):
    scene = scene_of(Graph.of(graph)._diagram, **options)
    assert flaws(scene) == []
    return scene


def texts(scene):
    return [shape.text for shape in scene.shapes if shape.text]


def place(scene, text):
    (shape,) = labelled(scene, text)
    return shape
