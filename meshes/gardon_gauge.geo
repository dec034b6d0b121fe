// Half the section of a Gardon gauge, with r as x and depth as y. Lengths are in any one unit.
// The foil's rim lies on the heat sink. wire_radius > 0 adds a wire from the foil's back, whose end is on the sink too.
SetFactory("OpenCASCADE");
DefineConstant[ foil_radius = 1, foil_thickness = 0.025, wire_radius = 0, wire_length = 0, refinement = 1 ];

Rectangle(1) = {0, 0, 0, foil_radius, foil_thickness};
near = foil_thickness / 10;
If (wire_radius > 0)
  near = Min(foil_thickness, wire_radius) / 10;
  Rectangle(2) = {0, foil_thickness, 0, wire_radius, wire_length};
  BooleanFragments{ Surface{1, 2}; Delete; }{}
  Physical Surface("wire") = {2};
EndIf
Physical Surface("foil") = {1};

sink() = Curve In BoundingBox{foil_radius - near, -near, -near, foil_radius + near, foil_thickness + near, near};
If (wire_radius > 0)
  end = foil_thickness + wire_length;
  sink() += Curve In BoundingBox{-near, end - near, -near, wire_radius + near, end + near, near};
EndIf
Physical Curve("front") = Curve In BoundingBox{-near, -near, -near, foil_radius + near, near, near};
Physical Curve("back") = Curve In BoundingBox{wire_radius - near, foil_thickness - near, -near, foil_radius + near, foil_thickness + near, near};
Physical Curve("sink") = sink();

// Cells are small at the rim, and at the root of the wire, where the gradient is singular.
Field[1] = Distance;
Field[1].PointsList = {Point In BoundingBox{near, foil_thickness - near, -near, foil_radius + near, foil_thickness + near, near}};
Field[2] = MathEval;
Field[2].F = Sprintf("Min(%.9f + 0.3 * F1, %.9f) / %.9f", near, foil_radius / 10, refinement);
Background Field = 2;
thin_parts = 2;
