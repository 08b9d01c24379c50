<?xml version="1.0" encoding="utf-8"?>
<XTbML>
  <ContentClassification>
    <ContentType tc="4">Insured Lives Mortality</ContentType>
    <TableName>Made-up select table</TableName>
  </ContentClassification>
  <Table>
    <MetaData>
      <ScalingFactor>0</ScalingFactor>
      <TableDescription>Select</TableDescription>
      <AxisDef id="Age"/>
      <AxisDef id="Duration"/>
    </MetaData>
    <Values>
      <Axis t="60"><Axis><Y t="1">0.01</Y><Y t="2">0.03</Y></Axis></Axis>
      <Axis t="61"><Axis><Y t="1">0.02</Y><Y t="2">0.05</Y></Axis></Axis>
    </Values>
  </Table>
  <Table>
    <MetaData>
      <ScalingFactor>0</ScalingFactor>
      <TableDescription>Ultimate</TableDescription>
      <AxisDef id="Age"/>
    </MetaData>
    <Values>
      <Axis><Y t="62">0.1</Y><Y t="63">0.2</Y><Y t="64">0.5</Y><Y t="65">1</Y></Axis>
    </Values>
  </Table>
</XTbML>
